package daemon

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/larderfs/larder/cmd/larder/internal/control"
	"github.com/larderfs/larder/internal/fusermount"
)

const (
	// How long "larder unmount" waits for a remote that is offline.
	unmountPatience = 15 * time.Second
	// How long sending may go on after a plain umount. The next mount waits longer for the cache: see lockPatience.
	plainUnmountLimit = 5 * time.Second
)

// unmountRequest is a command that waits for the shutdown.
type unmountRequest struct {
	exchange *control.Exchange
	// send sends what is unsent, for as long as the command wants to wait.
	send func(context.Context)
	// refused closes if the mount stays.
	refused chan struct{}
}

// handleUnmount sends while the mount is still up, so that a command that is interrupted leaves it so.
func (d *daemon) handleUnmount(command context.Context, e *control.Exchange) {
	sender := d.newSender(unmountPatience, e.Report)
	request := &unmountRequest{exchange: e, refused: make(chan struct{}), send: func(ctx context.Context) {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(command, cancel)()
		if !e.NoWait {
			sender.drain(ctx)
		}
	}}
	if request.send(command); command.Err() == nil {
		d.unmounts <- request
		<-request.refused // after a success, the process's exit ends the connection
	}
}

// awaitEnd returns once the mount is gone, and what could be sent is.
func (d *daemon) awaitEnd(unmounted <-chan struct{}) (*unmountRequest, error) {
	for {
		select {
		case <-unmounted:
			ctx, cancel := context.WithTimeout(d.untilSignal(), plainUnmountLimit)
			d.newSender(0, nil).drain(ctx)
			cancel()
			return nil, nil
		case <-d.signals:
			return nil, d.stopForSignal(unmounted)
		case request := <-d.unmounts:
			err := d.unmount(unmounted)
			if err == nil {
				d.settle(unmounted)
				request.send(d.untilSignal())
				return request, nil
			}
			if errors.Is(err, fusermount.ErrBusy) {
				err = fmt.Errorf("%w; close its files and leave its folders, then try again (\"fuser -vm %s\" shows who uses it)", err, d.job.Point)
			}
			request.exchange.Answer(withError(control.Reply{}, err))
			close(request.refused)
		}
	}
}

func (d *daemon) stopForSignal(unmounted <-chan struct{}) error {
	ctx, sender := d.untilSignal(), d.newStopSender()
	sender.drain(ctx)
	err := d.unmount(unmounted)
	if errors.Is(err, fusermount.ErrBusy) {
		err = fusermount.Unmount(d.job.Point, true)
	} else if err == nil {
		d.settle(unmounted)
	}
	sender.drain(ctx)
	return err
}

// untilSignal takes the next signal, so it is only for a daemon that is already stopping.
func (d *daemon) untilSignal() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	go func() {
		defer cancel()
		<-d.signals
	}()
	return ctx
}

// settle waits for the kernel's last requests, though not for a copy of the mount in another namespace.
func (d *daemon) settle(unmounted <-chan struct{}) {
	if d.job.Settings.Remote == "" {
		return
	}
	select {
	case <-unmounted:
	case <-time.After(time.Second):
	}
}

// unmount gives programs that are just ending a moment to let go.
func (d *daemon) unmount(unmounted <-chan struct{}) (err error) {
	for range 10 {
		select {
		case <-unmounted: // what is mounted there now is not ours
			return nil
		default:
		}
		if err = fusermount.Unmount(d.job.Point, false); !errors.Is(err, fusermount.ErrBusy) {
			break
		}
		time.Sleep(50 * time.Millisecond)
	}
	return err
}
