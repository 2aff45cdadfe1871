package daemon

import (
	"context"
	"errors"
	"slices"
	"syscall"
	"time"

	"github.com/larderfs/larder/cache/download"
	"github.com/larderfs/larder/cmd/larder/internal/control"
)

const downloadPollInterval = 100 * time.Millisecond

// get starts or joins a download, and reports on it for as long as the command waits.
func (d *daemon) get(ctx context.Context, e *control.Exchange) error {
	asked := e.Download
	if asked == nil {
		return errUnknownCommand
	}
	request := download.Request{
		URL: string(asked.URL), Path: string(asked.Path), Headers: map[string]string{}, SHA256: asked.SHA256, User: asked.User,
	}
	for name, value := range asked.Headers {
		request.Headers[name] = string(value)
	}
	running, err := d.store.Download(ctx, request)
	if err != nil || e.NoWait {
		return d.adviseOnDownload(err)
	}
	ended := make(chan error, 1)
	go func() { ended <- running.Wait(ctx) }()
	for {
		status := running.Status()
		progress := control.Progress{Done: status.Done, Total: status.Size}
		if status.Waiting != nil {
			progress.Waiting = status.Waiting.Error()
		}
		e.Report(progress)
		select {
		case err := <-ended:
			return d.adviseOnDownload(err)
		case <-time.After(downloadPollInterval):
		}
	}
}

// adviseOnDownload passes on an error that has its next step.
func (d *daemon) adviseOnDownload(err error) error {
	next := "check the URL and the network, then try again"
	switch {
	case errors.Is(err, syscall.EROFS):
		return d.advise(err)
	case err == nil, hasAdvice(err), errors.Is(err, download.ErrCancelled), errors.Is(err, download.ErrStopped):
		return err
	case slices.ContainsFunc(placeErrors, func(place error) bool { return errors.Is(err, place) }):
		next = "name another path, where you may put a file"
	}
	return withAdvice(err, next)
}

var placeErrors = []error{syscall.EACCES, syscall.EPERM, syscall.EISDIR, syscall.ENOTDIR, syscall.ELOOP}
