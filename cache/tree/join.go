package tree

import (
	"context"
	"errors"
	"time"

	"github.com/larderfs/larder/cache/internal/record"
	"github.com/larderfs/larder/internal/hint"
)

// How long starting waits for a remote that the store can do without; twice as long with nothing unsent.
const startPatience = 1500 * time.Millisecond

// join meets the remote at start-up, and reads the commits that the store lacks. Only a new cache needs it to answer.
func (t *Tree) join() error {
	head, err := t.head()
	if err = errors.Join(err, t.loadHolds()); err != nil {
		return err
	}
	if head.Joining {
		return t.joinAnew()
	}
	unsent, err := t.unsentRecords()
	if err != nil {
		return err
	}
	patience := startPatience
	if unsent == 0 {
		patience *= 2
	}
	ctx, cancel := context.WithTimeout(t.ctx, patience)
	defer cancel()
	asked := time.Now()
	newer, err := t.probe(ctx, true)
	if err != nil && ctx.Err() != nil { // the next probe has more patience
		err = onRemote(errors.New("it did not answer at the start"))
	} else if err == nil {
		if err = t.refuseUnsafe(ctx); err == nil {
			err = t.follow(t.ctx, newer, nil)
		}
	}
	if isFinal(err) && !t.options.ReadOnly {
		return err
	}
	t.setOnline(err, asked)
	t.uplink.update(func() { t.uplink.looked = asked })
	return nil
}

// refuseUnsafe fails only on a definite answer. Without one, the first round asks again.
func (t *Tree) refuseUnsafe(ctx context.Context) error {
	if t.options.ReadOnly {
		return nil
	}
	if err := t.probeCreate(hint.Once(ctx)); errors.Is(err, ErrNoCreateOnly) {
		return err
	}
	return nil
}

func (t *Tree) joinAnew() error {
	if err := t.archive.Recognise(t.ctx); err != nil {
		return onRemote(err)
	}
	if err := t.refuseUnsafe(t.ctx); err != nil {
		return err
	}
	if err := t.follow(t.ctx, nil, nil); err != nil {
		return err
	}
	var hasTree bool
	err := t.viewInode(Root, func(_ *txn, n *inode) error {
		hasTree = n.Stamps[record.Names] > 0
		return nil
	})
	if err == nil && !hasTree {
		err = t.checkUnused()
	}
	if err != nil {
		return err
	}
	err = t.changeHead(func(h *record.Head) { h.Joining, h.Joined, h.Unseeded = false, h.Number, !hasTree })
	if err = errors.Join(err, t.index.Sync()); err != nil {
		return err
	}
	t.setOnline(nil, time.Now())
	if t.uplink.update(func() { t.uplink.looked = time.Now() }); !hasTree {
		// So that the next machine finds a tree. A failure shows as offline.
		_ = t.exchange(t.ctx, &errand{})
	}
	return nil
}

// checkUnused makes sure that a remote which gave no tree holds nothing that a new tree would disown.
func (t *Tree) checkUnused() error {
	if t.options.ReadOnly {
		return ErrNoCache
	}
	head, err := t.head()
	if err != nil {
		return err
	}
	packs, err := t.archive.Packs(t.ctx)
	if err == nil && (head.Number > 0 || len(packs) > 0) {
		err = errors.New("it holds data but no tree: its first upload has not finished, or its commits are missing")
	}
	return onRemote(err)
}
