package daemon

import (
	"cmp"
	"context"
	"errors"
	"runtime/debug"
	"syscall"

	"github.com/larderfs/larder/cache/tree"
	"github.com/larderfs/larder/cmd/larder/internal/control"
	"github.com/larderfs/larder/fs"
)

func (d *daemon) handle(ctx context.Context, e *control.Exchange) {
	var reply control.Reply
	var err error
	store := d.store.Tree()
	progress := func(done, total int64) { e.Report(control.Progress{Done: done, Total: total}) }
	if e.Generated != nil {
		reply.Kept, err = changeGenerated(ctx, e.Op, d.store.Generated(string(e.Generated)), progress)
		if errors.Is(err, syscall.ENOSPC) { // a source's own errors say all that is known
			err = d.advise(err)
		}
		e.Answer(withError(reply, err))
		return
	}
	switch e.Op {
	case control.Status:
		reply.Status = new(d.store.Status())
	case control.Sync:
		reply.Backlog, err = d.sync(ctx, e)
	case control.Unmount:
		d.handleUnmount(ctx, e)
		return
	case control.Get:
		e.Answer(withError(reply, d.get(ctx, e)))
		return
	case control.Pin:
		err = store.Pin(ctx, e.Ino, progress)
	case control.Unpin:
		if err = store.Unpin(e.Ino); err == nil {
			err = store.SyncNames()
		}
	case control.Warm:
		err = store.Warm(ctx, e.Ino, progress)
	case control.Evict:
		if reply.Kept, err = d.evict(ctx, e); reply.Kept.Unsent > 0 {
			reply.Backlog = d.backlog()
		}
	case control.Check:
		err = d.check(ctx, e, &reply, progress)
	case control.Collect:
		reply.Collected, err = store.Collect(ctx, tree.CollectOptions{Grace: e.Grace, Abandon: e.Abandon, Progress: progress})
	case control.ChangeSecret:
		err = store.ChangeSecret(ctx, e.Secret)
		clear(e.Secret)
		debug.FreeOSMemory() // what wrapping the key took
	case control.RunQuery:
		reply.Report, err = d.runQuery(ctx, e.Query)
	default:
		e.Answer(withError(reply, errUnknownCommand))
		return
	}
	e.Answer(withError(reply, d.advise(err)))
}

func changeGenerated(ctx context.Context, op control.Op, files fs.Generated, progress tree.Progress) (kept tree.Kept, err error) {
	switch op {
	case control.Pin:
		return kept, files.Pin(ctx, progress)
	case control.Unpin:
		return kept, files.Unpin(ctx)
	case control.Warm:
		return kept, files.Warm(ctx, progress)
	case control.Evict:
		return files.Evict(ctx)
	default:
		return kept, errUnknownCommand
	}
}

var errUnknownCommand = errors.New("the daemon is of another version, and does not know this command; unmount and mount again")

// sync has a backlog only on a read-only mount: on any other, what is unsent by then was written later.
func (d *daemon) sync(ctx context.Context, e *control.Exchange) (*control.Backlog, error) {
	if err := d.store.Sync(); err != nil || d.job.Settings.Remote == "" {
		return nil, err
	}
	if err := d.newSender(forever, e.Report).send(ctx, d.store.Exchange); err != nil || !d.job.Settings.ReadOnly {
		return nil, err
	}
	return d.backlog(), nil
}

func (d *daemon) check(ctx context.Context, e *control.Exchange, reply *control.Reply, progress tree.Progress) error {
	asBytes := func(paths []string) (all [][]byte) {
		for _, path := range paths {
			all = append(all, []byte(path))
		}
		return all
	}
	recovered, left, err := d.store.RecoverPartials(ctx, e.AllPartials)
	if reply.Recovered, reply.NotRecovered = asBytes(recovered), left; ctx.Err() != nil {
		return err
	}
	// Whatever kept that from working, the check may mend it, or tells more of it.
	report, checkErr := d.store.Tree().Check(ctx, tree.CheckOptions{RemoteData: e.RemoteData, Progress: progress})
	reply.Lost, report.Lost = asBytes(report.Lost), nil
	reply.Checked = report
	return cmp.Or(checkErr, err)
}

// evict tries first, so that files which are clean never wait for the upload of others.
func (d *daemon) evict(ctx context.Context, e *control.Exchange) (tree.Kept, error) {
	kept, err := d.store.Evict(ctx, e.Ino)
	if err != nil || kept.Unsent == 0 {
		return kept, err
	}
	d.newSender(0, e.Report).drain(ctx)
	return d.store.Evict(ctx, e.Ino)
}

func withError(reply control.Reply, err error) control.Reply {
	if err != nil {
		reply.Error = err.Error()
	}
	return reply
}
