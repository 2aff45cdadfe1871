package tree

import (
	"context"
	"errors"
	"slices"
	"syscall"

	"github.com/larderfs/larder/cache/internal/disk"
	"github.com/larderfs/larder/cache/internal/record"
	"github.com/larderfs/larder/cache/internal/space"
)

// take takes room from the ledger, making it or waiting for uploads if need
// be. With the priority Growth it may flush files, so the caller must not hold one.
func (t *Tree) take(ctx context.Context, bytes int64, priority space.Priority) error {
	for idleWaits := 0; ; {
		var before uplinkState
		if t.ledger.Take(bytes, priority) {
			return nil
		} else if t.uplink != nil {
			before = t.uplink.state()
		}
		if ok, err := t.takeByEvicting(bytes, priority); ok || err != nil {
			return err
		}
		err := t.takeSlowly(bytes, priority)
		if errors.Is(err, syscall.ENOSPC) && priority == space.Growth && t.buffered.Load() > 0 {
			t.report(t.flushAll()) // buffers hold their worst case
			err = t.takeSlowly(bytes, priority)
		}
		if _, full := errors.AsType[*FullError](err); !full || bytes > t.plan.Capacity() || !t.uploadsMayHelp(before, priority, &idleWaits) {
			return err
		}
		t.uplink.waiting.Add(1)
		err = t.awaitRound(ctx, before)
		if t.uplink.waiting.Add(-1); err != nil {
			return err
		}
	}
}

// uploadsMayHelp says whether a writer that found no room, with the uplink in a state, should wait.
// idleWaits counts how often running it has waited with no data on its way.
func (t *Tree) uploadsMayHelp(before uplinkState, priority space.Priority, idleWaits *int) bool {
	if t.uplink == nil || t.options.ReadOnly || t.uplink.state().failure != nil {
		return false
	}
	survey, err := t.surveyPacks(notClean)
	if err != nil {
		return false
	}
	if t.uplink.sent.Load() != before.sent ||
		slices.ContainsFunc(survey, func(p packUse) bool { return p.Live > 0 && p.Stage < record.Committed }) {
		*idleWaits = 0
		return true
	}
	// What is left passes soon or never: marks, other writers' buffers, a round that has just ended.
	const patience = 20
	unsent, err := t.unsentRecords()
	busy := unsent > 0 || len(survey) > 0 || (priority == space.Growth && t.buffered.Load() > 0)
	*idleWaits++
	return err == nil && *idleWaits < patience && (busy || t.uplink.state().changed != before.changed)
}

func (t *Tree) takeSlowly(bytes int64, priority space.Priority) error {
	t.roomMu.Lock()
	defer t.roomMu.Unlock()
	return t.makeRoom(bytes, priority, t.options.Evict && priority != space.Upkeep)
}

// makeRoom tries the ways to free room, cheapest first, until it can take
// bytes or none is left. It needs roomMu.
func (t *Tree) makeRoom(bytes int64, priority space.Priority, mayEvict bool) error {
	if t.ledger.Take(bytes, priority) {
		return nil
	}
	if bytes > t.plan.Limit-t.plan.Margin(priority) {
		return t.full(bytes)
	}
	skipped := skipList{}
	// Where files may go, copying much to gain little is the last resort.
	thrifty := []func() (bool, error){
		func() (bool, error) { return t.compactBest(t.plan.Limit/16, skipped) },
		func() (bool, error) { return t.index.Shrink(4) },
		func() (bool, error) { return t.tidyWorst(8, skipped) },
		func() (bool, error) { return t.evict(bytes - t.ledger.Free(priority) + t.plan.Limit/128) },
	}
	ways := []func() (bool, error){
		func() (bool, error) { return t.compactBest(1, skipped) },
		func() (bool, error) { return t.index.Shrink(64) },
		func() (bool, error) { return t.tidyWorst(slotSize, skipped) },
	}
	if mayEvict {
		ways = append(thrifty, ways...)
	}
	for {
		if err := t.collect(); err != nil {
			return err
		}
		if ok, err := t.takeByEvicting(bytes, priority); ok || err != nil {
			return err
		}
		if helped, err := firstThatHelps(ways); err != nil {
			return err
		} else if !helped {
			if t.ledger.Take(bytes, priority) {
				return nil
			}
			return t.full(bytes)
		}
	}
}

func firstThatHelps(ways []func() (bool, error)) (bool, error) {
	for _, way := range ways {
		if helped, err := way(); helped || err != nil {
			return helped, err
		}
	}
	return false, nil
}

// collect frees all that takes no copying. It needs roomMu.
func (t *Tree) collect() error {
	purgeErr := errors.Join(t.purgeOrphans(true), t.shelves.Reclaim())
	// Packs go before the fold, which may need the disk that they free.
	if err := errors.Join(t.dropDeadPacks(), t.releaseSent()); err != nil {
		return err
	}
	return errors.Join(purgeErr, t.index.Fold())
}

func (t *Tree) full(bytes int64) error {
	taken := t.plan.Capacity() - t.ledger.Free(space.Growth)
	return t.needsCapacity(max(taken+bytes, t.plan.Capacity()+1))
}

func (t *Tree) needsCapacity(bytes int64) *FullError {
	return &FullError{Limit: t.plan.Limit, Needed: space.LimitFor(bytes)}
}

// despiteFullDisk runs step, and if the host's disk was full, once more after
// giving it back what deleted files and some clean blocks take.
func (t *Tree) despiteFullDisk(step func() error) error {
	err := step()
	if !errors.Is(err, disk.ErrFull) {
		return err
	}
	t.roomMu.Lock()
	t.report(t.collect())
	t.report(t.compactAll(func(p packUse) bool { return p.gain > p.Live && p.Live <= t.plan.Ballast/2 }))
	t.roomMu.Unlock()
	_, evictErr := t.evictClean(func() int64 { return 4 * t.plan.Pack })
	t.report(evictErr)
	return step()
}

// Reclaim gives the room of deleted data back to the disk now, as far as that
// is cheap. The tree also does so by itself, and at any cost when it is full.
func (t *Tree) Reclaim() error {
	if t.untouched() {
		return nil
	}
	t.roomMu.Lock()
	defer t.roomMu.Unlock()
	if err := errors.Join(t.purgeOrphans(false), t.releaseSent(), t.shelves.Reclaim()); err != nil {
		return t.note(err)
	}
	if err := t.compactMostlyDead(); err != nil {
		return t.note(err)
	}
	if err := t.index.Fold(); err != nil {
		return t.note(err)
	}
	_, err := t.index.Shrink(2)
	return t.note(err)
}
