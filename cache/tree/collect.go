package tree

import (
	"context"
	"errors"
	"time"

	"github.com/larderfs/larder/cache/internal/archive"
	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/cache/internal/record"
	"github.com/larderfs/larder/cache/internal/space"
)

// CollectReport is what [Tree.Collect] did.
type CollectReport struct {
	// Rewritten counts the mostly dead packs whose chunks moved to new ones.
	Rewritten int64
	// Deleted counts objects on the remote, and Waiting those that are retired and within their grace period.
	Deleted, DeletedBytes int64
	Waiting, WaitingBytes int64
	// Emptied counts old commits.
	Emptied int64
}

// Collect reclaims room on the remote. It rewrites mostly dead packs, retires
// all that a new checkpoint does not need, and deletes what was retired at
// least grace ago. It can be stopped at any point. With no remote it is [Tree.Reclaim].
func (t *Tree) Collect(ctx context.Context, grace time.Duration, progress Progress) (report CollectReport, err error) {
	err = t.maintain(ctx, func(ctx context.Context) error {
		if t.archive == nil {
			return t.Reclaim()
		}
		if err := t.inTurn(ctx, func() error { return t.connect(ctx) }); err != nil {
			return err
		}
		if err := errors.Join(t.flushAll(), t.adoptOrphans(), t.Reclaim()); err != nil {
			return err
		}
		if report.Rewritten, err = t.rewriteMostlyDead(ctx, progress); err != nil {
			return err
		}
		return t.checkpoint(ctx, func(r *round) error {
			use, err := t.inUse(r)
			if err != nil {
				return err
			}
			sweep, err := t.archive.Collect(ctx, use, grace)
			report.Deleted, report.DeletedBytes, report.Emptied = sweep.Deleted, sweep.DeletedBytes, sweep.Emptied
			report.Waiting, report.WaitingBytes = sweep.Waiting, sweep.WaitingBytes
			return onRemote(err)
		})
	})
	return report, err
}

// adoptOrphans takes over the nameless inodes that an earlier machine published and never purged.
func (t *Tree) adoptOrphans() error {
	var found []Ino
	err := t.eachInode(func(_ *txn, n *inode) error {
		if n.Links == 0 || n.Trimming {
			found = append(found, n.ino)
		}
		return nil
	})
	for _, ino := range found {
		err = errors.Join(err, unlessDeleted(t.update(space.Promised, func(x *txn) error {
			n, err := x.anyInode(ino)
			if err == nil {
				n.wasOrphan, n.changedLocally = false, true
			}
			return err
		})))
	}
	return err
}

func (t *Tree) rewriteMostlyDead(ctx context.Context, progress Progress) (count int64, err error) {
	var worth []*packCopies
	var total int64
	err = t.eachPack(func(id pack.ID, use record.Pack) error {
		if use.Stage != record.Unsent && use.Live > 0 && 2*use.Live < use.End {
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

// inUse adds to a checkpoint's packs those that a later commit may name.
func (t *Tree) inUse(r *round) (archive.InUse, error) {
	use := archive.InUse{Checkpoint: r.commit.Number, Packs: r.named, Parts: r.commit.Parts}
	for _, p := range t.packs.List() { // before the records: only these can still gain one
		if p.Active || p.Pending {
			use.Packs[p.ID] = true
		}
	}
	return use, t.eachPack(func(id pack.ID, _ record.Pack) error {
		use.Packs[id] = true
		return nil
	})
}
