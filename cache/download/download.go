package download

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"syscall"

	"github.com/dustin/go-humanize"

	"github.com/larderfs/larder/cache/tree"
	"github.com/larderfs/larder/internal/fetch"
	"github.com/larderfs/larder/internal/web"
)

// The last of these tries is one plain request, which suits a file that is different each time.
const maxVersions = 4

const makeRoom = "delete files, or mount with a larger --max-size"

// Download is one request under way.
type Download struct {
	manager *Manager
	request Request
	// path is below Partial.
	path   string
	source *fetch.Source
	// transfer is nil until started closes. Each version of the file gets its own.
	transfer      atomic.Pointer[transfer]
	started, done chan struct{}
	err           error
}

// Status says how far a download is.
type Status struct {
	// Path is where it goes.
	Path string
	// URL has no credentials and no query.
	URL string
	// Size is -1 while the server has not told it.
	Done, Size int64
	// Waiting is what holds it up, or nil.
	Waiting error
}

// Status may be called after the end too.
func (d *Download) Status() Status {
	s := d.transfer.Load().status()
	u, _ := web.ParseURL(d.request.URL) // the request was checked
	s.Path, s.URL = d.request.Path, web.Redact(u)
	return s
}

// Wait returns nil once the file is in its place. If ctx ends first, the download goes on.
func (d *Download) Wait(ctx context.Context) error {
	select {
	case <-d.done:
		return d.err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (d *Download) where() string  { return tree.PartialName + "/" + d.path }
func (d *Download) target() place  { return d.manager.place(tree.Root, d.request.Path, d.request.User) }
func (d *Download) partial() place { return d.manager.place(tree.Partial, d.path, d.request.User) }

func (d *Download) start(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(d.manager.ctx, cancel)()
	_, _, err := d.target().access()
	if err == nil {
		err = d.partial().checkFree()
	}
	var object fetch.Object
	if err == nil {
		err = web.Retry(ctx, d.manager.seconds(firstAnswerSeconds), func() (err error) {
			object, err = d.source.Probe(ctx, "")
			return err
		})
	}
	var t *transfer
	if err == nil {
		t, err = d.create(ctx, object)
	}
	if err != nil {
		d.end(err)
		return err
	}
	d.launch(t)
	return nil
}

// awaitStart says whether a download that another caller started goes on. If not, it has ended.
func (d *Download) awaitStart(ctx context.Context) (goesOn bool, err error) {
	select {
	case <-d.started:
		if !d.transfer.Load().isCancelled() {
			return true, nil
		}
	case <-d.done:
	case <-ctx.Done():
	}
	_ = d.Wait(ctx) // its failure is its own caller's
	return false, ctx.Err()
}

// create makes the partial file for a version.
func (d *Download) create(ctx context.Context, object fetch.Object) (*transfer, error) {
	mode, hidden, err := d.target().access()
	if err != nil {
		return nil, err
	}
	folderMode := uint32(0o777)
	if hidden {
		mode, folderMode = 0o600, 0o700
	}
	encoded, err := note{d.request, object}.encode()
	if err != nil {
		return nil, err
	}
	t, p := d.newTransfer(object), d.partial()
	err = p.inFolder(ctx, folderMode, func(folder tree.Ino) (err error) {
		if t.file, err = t.arrivals.StartArrival(ctx, folder, p.name, p.user.spec(mode), max(object.Size, 0), encoded, t.await); err == nil {
			p.announce(folder, p.name, 0)
		}
		return err
	})
	switch {
	case err == nil:
		return t, nil
	case errors.Is(err, syscall.EEXIST):
		err = p.taken()
	case errors.Is(err, syscall.E2BIG):
		err = errors.New("the server's ETag is too long to keep")
	case errors.Is(err, syscall.ENOSPC), errors.Is(err, syscall.EFBIG):
		err = fmt.Errorf("no space for its %s (%w); %s", humanize.IBytes(uint64(max(object.Size, 0))), err, makeRoom)
	}
	p.vacated(0)
	return nil, err
}

func (d *Download) launch(t *transfer) {
	d.transfer.Store(t)
	close(d.started)
	go func() {
		err := d.run(d.manager.ctx)
		if err != nil && !errors.Is(err, ErrCancelled) && !errors.Is(err, ErrStopped) {
			d.manager.tree.Mention(fmt.Errorf("cannot get %s: %w", d.request.Path, err))
		}
		d.end(err)
	}()
}

func (d *Download) end(err error) {
	d.source.Close()
	d.err = err
	d.manager.unregister(d)
	close(d.done)
}

func (d *Download) run(ctx context.Context) error {
	for version := 1; ; version++ {
		t := d.transfer.Load()
		next, err := d.attempt(ctx, t, version)
		switch {
		case err == nil && next == nil:
			return errors.Join(d.complete(ctx, t), t.close())
		case errors.Is(err, ErrCancelled), errors.Is(err, ErrStopped):
			return errors.Join(err, t.close())
		case err != nil:
			return errors.Join(err, d.discard(t))
		case next.Exact && next.Same(t.object): // another server of a cluster, say
			continue
		}
		if err := d.discard(t); err != nil {
			return err
		}
		// Not ctx: a download that is stopped here would leave nothing to resume.
		if t, err = d.create(context.WithoutCancel(ctx), *next); err != nil {
			return err
		}
		d.transfer.Store(t)
	}
}

// attempt fetches and verifies one version. If the file has changed at its source, it returns the next.
func (d *Download) attempt(ctx context.Context, t *transfer, version int) (next *fetch.Object, err error) {
	ctx, cancel := t.untilRemoved(ctx)
	defer cancel()
	switch err = t.fetchAndVerify(ctx); {
	case !errors.Is(err, fetch.ErrChanged) || version == maxVersions:
	case version == maxVersions-1:
		next, err = &fetch.Object{Size: fetch.UnknownSize, Page: t.object.Page}, nil
	default:
		next, err = t.probe(ctx)
	}
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	return next, err
}

func (d *Download) discard(t *transfer) error {
	t.discarded.Store(true)
	err := errors.Join(t.file.Remove(), t.close())
	d.partial().vacated(t.file.Ino())
	d.manager.tree.Forget(t.file.Ino())
	return err
}

// complete keeps a whole file under partial/ if it cannot take its place.
func (d *Download) complete(ctx context.Context, t *transfer) error {
	ctx, cancel := t.untilRemoved(ctx)
	defer cancel()
	p := d.target()
	err := t.despiteStore(ctx, func() error {
		mode, _, err := p.access()
		if err != nil {
			return err
		}
		return p.inFolder(ctx, 0o777, func(folder tree.Ino) error {
			old, err := t.file.Complete(folder, p.name, mode)
			if err == nil {
				p.announce(folder, p.name, old)
				p.tree.Forget(old)
			}
			return err
		})
	})
	switch {
	case err == nil:
		d.partial().vacated(t.file.Ino())
		return nil
	case ctx.Err() != nil:
		return context.Cause(ctx)
	}
	if leaveErr := t.file.Leave(); leaveErr != nil {
		return errors.Join(err, leaveErr)
	}
	d.manager.announce(0, "", t.file.Ino())
	return fmt.Errorf("%w; the file is whole, and stays as %s", err, d.where())
}
