package tree

import (
	"errors"

	"github.com/larderfs/larder/cache/internal/disk"
	"github.com/larderfs/larder/cache/internal/space"
)

// applyLimit fits the store to its limit at start-up. last is the one that it was fitted to.
func (t *Tree) applyLimit(last int64) error {
	limit := t.plan.Limit
	if t.untouched() {
		if used := t.onDisk(); used > limit {
			return &FullError{Limit: limit, Needed: used}
		}
		return nil
	}
	if limit < last || (limit > last && t.ledger.Free(space.Upkeep) < 0) {
		if err := t.prune(last); err != nil {
			return err
		}
	}
	var err error
	if limit != last {
		err = t.tryUpdate(space.Upkeep, func(x *txn) error {
			totals, err := x.totals()
			if err == nil {
				totals.Limit = limit
			}
			return err
		})
	}
	// Starting must work on a full disk.
	if err = errors.Join(err, t.ballast.Restore()); errors.Is(err, disk.ErrFull) {
		t.report(diskFullError{})
		return nil
	}
	return err
}

// prune brings the store under a lower limit, or refuses before it deletes any file.
func (t *Tree) prune(last int64) error {
	t.roomMu.Lock()
	defer t.roomMu.Unlock()
	t.ledger.SetLimit(t.plan, last)
	defer t.ledger.SetLimit(t.plan, t.plan.Limit)
	if err := t.collect(); err != nil {
		return err
	}
	t.evictMu.Lock()
	err := t.refreshPins(true)
	t.evictMu.Unlock()
	needed, neededErr := t.needed()
	if err = errors.Join(err, neededErr); err != nil {
		return err
	}
	if needed > t.plan.Capacity() {
		if err := t.evictToFit(needed); err != nil {
			return err
		}
	}
	over := func() bool { return t.ledger.Taken() > t.plan.Limit-t.plan.Margin(space.Growth) }
	for freed := true; freed && over(); {
		if freed, err = t.evictClean(func() int64 { return t.ledger.Taken() - t.plan.Limit + t.plan.Margin(space.Growth) }); err != nil {
			return err
		}
	}
	if err := t.collect(); err != nil { // the records of shelved items that went
		return err
	}
	if over() {
		if _, err := t.index.Shrink(64); err != nil {
			return err
		}
	}
	// A pack that is larger than the margin could never be compacted.
	if err := t.compactAll(func(p packUse) bool { return p.Size > t.plan.Pack }); err != nil {
		return err
	}
	for skipped, helped := (skipList{}), true; helped && over(); {
		if helped, err = t.compactBest(1, skipped); err != nil {
			return err
		}
		if err := t.collect(); err != nil {
			return err
		}
	}
	if taken := t.ledger.Taken(); taken > t.plan.Limit-t.plan.Margin(space.Promised) {
		return &FullError{Limit: t.plan.Limit, Needed: taken + t.plan.Margin(space.Growth)}
	}
	return nil
}

func (t *Tree) evictToFit(needed int64) error {
	kept := needed
	if t.options.Evict {
		var err error
		if kept, err = t.unevictable(); err != nil {
			return err
		}
	}
	if kept > t.plan.Capacity() {
		return t.needsCapacity(min(kept, needed))
	}
	for evicted := true; evicted && needed > t.plan.Capacity(); {
		var err error
		if evicted, err = t.evict(needed - t.plan.Capacity()); err != nil {
			return err
		}
		if err := t.collect(); err != nil {
			return err
		}
		if needed, err = t.needed(); err != nil {
			return err
		}
	}
	return nil
}

// unevictable bounds the room that would be needed with all evictable files gone.
func (t *Tree) unevictable() (bytes int64, err error) {
	err = t.eachInode(func(x *txn, n *inode) error {
		ok, err := x.evictable(n)
		if !ok {
			bytes += reservedCost(n.Allocated) + pieceOverhead + int64(len(n.Target))
		}
		return err
	})
	return bytes, err
}
