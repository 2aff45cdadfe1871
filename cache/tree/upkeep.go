package tree

import (
	"errors"
	"time"
)

const (
	upkeepEvery = time.Second
	// Written bytes and changes become durable by themselves in about twice this time.
	syncEvery = 5 * time.Second
	// Bounds the data that a start after a crash must verify.
	maxUnsyncedPacks = 32
)

func wish(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

func (t *Tree) startUpkeep() {
	if t.untouched() {
		return
	}
	t.background.Go(t.keepDurable)
	t.background.Go(t.keepTidy)
	if t.archive != nil {
		t.background.Go(t.keepSending)
		t.background.Go(t.keepPinned)
	}
}

func (t *Tree) keepDurable() {
	ticker := time.NewTicker(syncEvery)
	defer ticker.Stop()
	for {
		select {
		case <-t.ctx.Done():
			return
		case <-t.index.FoldWish():
			t.report(t.index.Fold())
		case <-t.syncWish:
			t.report(t.index.Sync())
		case <-ticker.C:
			t.report(errors.Join(t.shelves.Sync(), t.index.Sync()))
		}
	}
}

func (t *Tree) keepTidy() {
	ticker := time.NewTicker(upkeepEvery)
	defer ticker.Stop()
	for reclaimDue := false; ; {
		select {
		case <-t.ctx.Done():
			return
		case <-ticker.C:
		}
		t.report(errors.Join(t.flushOlderThan(syncEvery), t.purgeOrphans(false), t.markUsedBlocks(), t.shelves.Tidy()))
		if t.ballast.Restore() == nil { // on a full disk, leave the room to deletions
			t.report(t.saveUses())
		}
		// Copying waits until deleting has paused: what it would copy may be next to go.
		if t.packsFreed.Swap(false) {
			t.roomMu.Lock()
			t.report(errors.Join(t.dropDeadPacks(), t.releaseSent()))
			t.roomMu.Unlock()
			reclaimDue = true
		} else if reclaimDue {
			reclaimDue = false
			_ = t.Reclaim() // it reports its own failure
		}
	}
}
