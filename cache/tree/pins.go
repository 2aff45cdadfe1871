package tree

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/larderfs/larder/cache/internal/index"
	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/cache/internal/record"
	"github.com/larderfs/larder/cache/internal/space"
)

// pins says which files and folders are kept local. The blocks that this
// means are worked out when needed, and kept up to date as files are written.
type pins struct {
	// roots mirrors the pin table, under the index's lock.
	roots map[Ino]bool
	// short says that the pinned blocks may lack some, and loose that they may hold too many.
	short, loose atomic.Bool
	// absent says that pinned files may need fetching.
	absent atomic.Bool
	// moves counts new names of pinned inodes, behind which a walk can miss them.
	moves atomic.Uint64
}

func (p *pins) widen() {
	p.short.Store(true)
	p.absent.Store(true)
}

func (t *Tree) loadPins() error {
	t.pins.roots = map[Ino]bool{}
	t.pins.widen()
	return t.view(func(x *txn) error {
		return x.Scan(record.PinTable, "", func(key string, _ []byte) bool {
			t.pins.roots[Ino(record.Number(key, 0))] = true
			return true
		})
	})
}

func (x *txn) isPinned(n *inode) (bool, error) {
	roots := x.tree.pins.roots
	if len(roots) == 0 {
		return false, nil
	}
	return x.isBelow(n, func(ino Ino) bool { return roots[ino] })
}

// noteNewName is told of a name that an inode is about to get in a folder.
func (x *txn) noteNewName(n, folder *inode) {
	if len(x.tree.pins.roots) == 0 {
		return
	}
	was, err := x.isPinned(n)
	x.Fail(err)
	will, err := x.isPinned(folder)
	x.Fail(err)
	x.OnCommit(func() {
		if x.tree.pins.loose.Store(true); will && !was {
			x.tree.pins.widen()
		} else if will {
			x.tree.pins.moves.Add(1)
		}
	})
}

func (x *txn) setPin(n *inode, pinned bool) {
	pins := &x.tree.pins
	if pinned == pins.roots[n.ino] {
		return
	}
	if pinned {
		x.Put(n.key(record.PinTable), nil, index.Scattered)
		x.OnCommit(func() { pins.roots[n.ino] = true; pins.widen() })
	} else {
		x.Delete(n.key(record.PinTable))
		x.OnCommit(func() { delete(pins.roots, n.ino); pins.short.Store(true) })
	}
}

// Pinned says whether an inode, or a folder above it, is pinned.
func (t *Tree) Pinned(ino Ino) (pinned bool, err error) {
	err = t.viewInode(ino, func(x *txn, n *inode) (err error) {
		pinned, err = x.isPinned(n)
		return err
	})
	return pinned, t.note(err)
}

// Pin fetches a file, or all that is ever below a folder, and keeps it from
// being evicted. It fails with a [*TooLargeError] if all pins together cannot
// fit. If only fetching fails, the pin stays, and is fetched later.
func (t *Tree) Pin(ctx context.Context, ino Ino, progress Progress) error {
	blocks := pack.Blocks{}
	if t.archive != nil {
		all, err := t.pinnedBlocks(ctx)
		if err = errors.Join(err, t.addBlocks(ctx, blocks, ino)); err != nil {
			return t.note(err)
		}
		for _, r := range blocks.Ranges() {
			all.Add(r)
		}
		if err := t.checkFits(all.Size()); err != nil {
			return err
		}
	}
	err := t.updateLocally(ctx, space.Promised, withInode(ino, func(x *txn, n *inode) error {
		x.setPin(n, true)
		return nil
	}))
	if err == nil && t.archive != nil {
		t.report(t.countPins())
		err = t.warm(ctx, blocks, progress)
	}
	return t.note(errors.Join(err, t.SyncNames()))
}

// Unpin removes the pins of an inode and of all below it. It fails with
// [ErrPinnedAbove] if a folder above keeps it pinned.
func (t *Tree) Unpin(ino Ino) error {
	var still bool
	err := t.updateLocally(t.ctx, space.Upkeep, withInode(ino, func(x *txn, top *inode) (err error) {
		roots := t.pins.roots
		if still, err = x.isBelow(top, func(above Ino) bool { return above != ino && roots[above] }); err != nil {
			return err
		}
		for root := range roots {
			n, err := x.anyInode(root)
			if err != nil {
				return err
			}
			below, err := x.isBelow(n, func(above Ino) bool { return above == ino })
			if err != nil {
				return err
			}
			x.setPin(n, !below)
		}
		return nil
	}))
	t.report(t.countPins())
	if err == nil && still {
		return ErrPinnedAbove
	}
	return t.note(err)
}

func (t *Tree) pinnedBlocks(ctx context.Context) (pack.Blocks, error) {
	var roots []Ino
	err := t.view(func(*txn) error {
		roots = slices.Collect(maps.Keys(t.pins.roots))
		return nil
	})
	blocks := pack.Blocks{}
	for _, root := range roots {
		err = errors.Join(err, unlessDeleted(t.addBlocks(ctx, blocks, root)))
	}
	return blocks, err
}

// refreshPins works the pinned blocks out anew if some may be missing or, with exact, too many. It needs evictMu.
func (t *Tree) refreshPins(exact bool) error {
	if !t.pins.short.Load() && (!exact || !t.pins.loose.Load()) {
		return nil
	}
	t.pins.short.Store(false)
	t.pins.loose.Store(false)
	err := t.packs.Repin(func() (pack.Blocks, bool, error) {
		moves := t.pins.moves.Load()
		blocks, err := t.pinnedBlocks(t.ctx)
		complete := t.pins.moves.Load() == moves
		if !complete {
			t.pins.widen()
		}
		return blocks, complete, err
	})
	if err != nil {
		t.pins.short.Store(true)
	}
	return err
}

// countPins works the pinned blocks out for [Tree.Status] if the pins have changed. Eviction does so for itself.
func (t *Tree) countPins() error {
	if t.archive == nil {
		return nil
	}
	t.evictMu.Lock()
	defer t.evictMu.Unlock()
	return t.refreshPins(false)
}

// keepPinned counts and fetches what comes to be pinned by a rename, a link or another machine's commit.
func (t *Tree) keepPinned() {
	t.roomMu.Lock()
	t.report(t.releaseSent()) // only clean blocks count as pinned
	t.roomMu.Unlock()
	t.report(t.countPins())
	for pause := sendTick; ; {
		select {
		case <-t.ctx.Done():
			return
		case <-time.After(pause):
		}
		pause = sendTick
		if err := t.countPins(); err != nil {
			t.report(err)
			pause = idleTicks * sendTick
		}
		if !t.pins.absent.Load() {
			continue
		}
		if failure := t.uplink.state().failure; failure != nil && !isFinal(failure) {
			continue
		}
		t.pins.absent.Store(false)
		blocks, err := t.pinnedBlocks(t.ctx)
		if err == nil {
			err = t.warm(t.ctx, blocks, nil)
		}
		if err != nil && t.ctx.Err() == nil {
			t.report(err)
			t.pins.absent.Store(true)
			pause = idleTicks * sendTick
		}
	}
}
