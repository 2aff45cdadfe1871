package tree

import (
	"context"
	"errors"
	"time"

	"github.com/larderfs/larder/cache/internal/archive"
	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/cache/internal/record"
)

// CollectReport is what [Tree.Collect] did.
type CollectReport struct {
	// Rewritten counts the mostly dead packs whose chunks moved to new ones.
	Rewritten int64
	// Deleted and DeletedBytes count objects on the remote.
	Deleted, DeletedBytes int64
	// Waiting and WaitingBytes count those that are retired and within their grace period.
	Waiting, WaitingBytes int64
	// Emptied counts old commits.
	Emptied int64
	// Abandoned counts the partial files that [CollectOptions.Abandon] deleted.
	Abandoned int64
}

// CollectOptions configures [Tree.Collect].
type CollectOptions struct {
	// Grace is how long ago an object must have been retired to be deleted. 0 leaves other machines no time to notice.
	Grace time.Duration
	// Abandon is a host name, or empty. All that this host's other caches keep on the remote and do not show is given
	// up first: their partial files, and the data of files that they had not finished. It can give an [*UnknownHostError].
	Abandon string
	// Progress is told of the rewriting.
	Progress Progress
}

// Collect reclaims room on the remote. It rewrites mostly dead packs, retires all that a new checkpoint does not need, and deletes
// what was retired long enough ago. It can be stopped at any point, and run beside other machines. With no remote it is [Tree.Reclaim].
func (t *Tree) Collect(ctx context.Context, o CollectOptions) (report CollectReport, err error) {
	if o.Abandon != "" && t.archive == nil {
		return report, ErrNoRemote
	}
	err = t.maintain(ctx, func(ctx context.Context) error {
		if t.archive == nil {
			return t.Reclaim()
		}
		var e errand
		err := t.refresh(ctx)
		if err == nil && o.Abandon != "" {
			e.abandoned, report.Abandoned, err = t.abandon(hostName(o.Abandon))
		}
		if err == nil {
			err = errors.Join(t.flushAll(), t.Reclaim())
		}
		if err == nil {
			report.Rewritten, err = t.rewriteMostlyDead(ctx, o.Progress)
		}
		if err != nil {
			return err
		}
		// The listing comes before the commit, so whoever has sent something in it learns of its retirement.
		var earlier archive.Garbage
		if e.garbage, earlier, err = t.archive.Candidates(ctx); err != nil {
			return onRemote(err)
		}
		r, err := t.checkpoint(ctx, e)
		if err != nil {
			return err
		}
		earlier, _ = earlier.Without(r.inUse)
		sweep, err := t.archive.Collect(ctx, r.commit.Number, r.retired, earlier, o.Grace)
		report.Deleted, report.DeletedBytes, report.Emptied = sweep.Deleted, sweep.DeletedBytes, sweep.Emptied
		report.Waiting, report.WaitingBytes = sweep.Waiting, sweep.WaitingBytes
		return onRemote(err)
	})
	return report, err
}

func (t *Tree) rewriteMostlyDead(ctx context.Context, progress Progress) (count int64, err error) {
	var worth []*packCopies
	var total int64
	err = t.eachPack(func(id pack.ID, use record.Pack) error {
		if (use.Stage == record.Uploaded || use.Stage == record.Committed) && use.Live > 0 && 2*use.Live < use.End {
			worth, total = append(worth, &packCopies{tree: t, id: id, use: use}), total+use.Live
		}
		return nil
	})
	counter := newCounter(progress, total)
	for i := 0; err == nil && i < len(worth); i++ {
		copies := worth[i]
		err = copies.eachChunk(ctx, func(c *pack.Chunk, plain []byte) error {
			defer counter.add(c.StoredSize())
			if !t.packs.Holds(c.Range()) || copies.readLocal(c, plain) != nil {
				if _, err := copies.readRemote(ctx, c, plain); errors.Is(err, ErrDamaged) {
					t.report(err) // it stays where it is, and so does its pack
					return nil
				} else if err != nil {
					return err
				}
			}
			return t.relocate(ctx, c, plain)
		})
	}
	return int64(len(worth)), err
}
