package tree

import (
	"context"
	"errors"
	"maps"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/larderfs/larder/cache/internal/archive"
	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/cache/internal/record"
)

func (r *round) uploadPacks(ctx context.Context) error {
	t := r.tree
	work, workCtx := errgroup.WithContext(ctx)
	parallel := t.options.parallelUploads(t.plan.Pack)
	work.SetLimit(parallel)
	stopFollowing := r.followMeanwhile(ctx)
	defer stopFollowing()
	order := t.packs.OldestFirst(maps.Keys(r.unsent))
	for i, id := range order {
		work.Go(func() error {
			if err := errors.Join(workCtx.Err(), r.checkStillWanted(order[i:])); err != nil {
				return err
			}
			if err := r.upload(workCtx, id); err != nil {
				return err
			}
			// A long backlog frees room as it goes.
			if t.uplink.waiting.Load() > 0 && len(order)-i > 2*parallel && r.mu.TryLock() {
				defer r.mu.Unlock()
				return r.holdUploaded(workCtx)
			}
			return nil
		})
	}
	return work.Wait()
}

// followMeanwhile keeps reading other machines' commits during a long upload.
func (r *round) followMeanwhile(ctx context.Context) (stop func()) {
	t := r.tree
	stopped, done := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(done)
		for len(r.unsent) > 0 && t.options.Poll > 0 {
			select {
			case <-stopped:
				return
			case <-time.After(t.options.Poll):
			}
			r.mu.Lock()
			newer, err := t.probe(ctx, false)
			if err == nil {
				err = t.follow(ctx, newer, r)
			}
			r.mu.Unlock()
			t.report(err)
		}
	}()
	return func() {
		close(stopped)
		<-done
	}
}

// holdUploaded publishes a commit that only holds packs, which can then be evicted. It needs mu.
func (r *round) holdUploaded(ctx context.Context) error {
	t, packs := r.tree, packSet{}
	for _, id := range r.unheld {
		packs[id] = true
	}
	t.holdLoosely(packs)
	notes, err := t.holdNotes(packs, false)
	if err == nil {
		err = r.publish(ctx, &archive.Commit{Token: archive.NewToken()}, notes)
	}
	if errors.Is(err, archive.ErrTaken) { // the next pack tries again
		return r.readWinners(ctx)
	} else if err != nil {
		return err
	}
	err, r.unheld = t.commitPacks(r.unheld, r.generation), nil
	return err
}

// checkStillWanted gives up a round that would mostly send deleted data, but never two running.
func (r *round) checkStillWanted(left []pack.ID) error {
	t := r.tree
	const worthRestarting = 4
	if _, there, err := t.packRecord(left[0]); there || err != nil || t.gaveUpAt.Load()+1 == uint64(r.generation) {
		return err
	}
	gone := 0
	for _, id := range left {
		if _, there, err := t.packRecord(id); err != nil {
			return err
		} else if !there {
			gone++
		}
	}
	if gone < worthRestarting || 2*gone < len(left) {
		return nil
	}
	t.gaveUpAt.Store(uint64(r.generation))
	return errMostlyDeleted
}

func (r *round) upload(ctx context.Context, id pack.ID) error {
	t, use := r.tree, r.unsent[id]
	sent := use.Sent(id)
	if use.Stage == record.Unsent {
		var err error
		if sent, err = t.uploadPack(ctx, id, use, r.epoch); err != nil {
			return err
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	// A gc that was read meanwhile may have retired the pack while it still counted as unsent.
	if head, err := t.head(); err != nil {
		return err
	} else if head.Epoch != r.epoch {
		return errOutdated
	}
	r.uploaded[id], r.unheld = sent, append(r.unheld, id)
	return t.changePacks([]pack.ID{id}, func(_ *txn, _ pack.ID, use *record.Pack) {
		if use.Stage == record.Unsent {
			use.Stage, use.Tag, use.End = record.Uploaded, sent.Tag, sent.Size
		}
	})
}

func (t *Tree) uploadPack(ctx context.Context, id pack.ID, use record.Pack, epoch uint64) (pack.Sent, error) {
	content, err := t.packs.Content(id, use.End)
	defer content.Release()
	if errors.Is(err, ErrDamaged) { // its files are lost either way, and must not hold up all others
		t.report(err)
	} else if err != nil {
		return pack.Sent{}, err
	}
	return t.putPack(ctx, id, content.B, use.Live, epoch)
}

func (t *Tree) putPack(ctx context.Context, id pack.ID, content []byte, live int64, epoch uint64) (pack.Sent, error) {
	ctx, done := t.uplink.track(ctx, id, live)
	sent, err := t.archive.PutPack(ctx, id, content, epoch)
	if done(); err != nil {
		return sent, onRemote(err)
	}
	t.uplink.sent.Add(live)
	t.noteWrite()
	return sent, nil
}
