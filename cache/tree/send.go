package tree

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"syscall"
	"time"

	"github.com/larderfs/larder/cache/internal/index"
	"github.com/larderfs/larder/cache/internal/record"
	"github.com/larderfs/larder/internal/hint"
)

const (
	// A change waits one or two of these, so that those after it share its commit.
	sendTick = time.Second
	// Ticks between two looks at the remote: after a failure that will not pass, and at most while it is offline.
	idleTicks    = 30
	offlineTicks = 5
	// Finished packs at which a round starts without waiting for its tick.
	eagerPacks = 2
	// Most polls only ask for the next commit. One in this many lists them, and so notices a remote that has lost some.
	listEvery = 6
)

// Send returns once all that was written or changed so far is durable here and,
// if there is a remote, on that. It waits through an outage for as long as ctx lasts.
func (t *Tree) Send(ctx context.Context) error { return t.meet(ctx, false) }

// Exchange is [Tree.Send] that also returns only once all that other machines had published is read.
func (t *Tree) Exchange(ctx context.Context) error { return t.meet(ctx, true) }

func (t *Tree) meet(ctx context.Context, read bool) error {
	if err := t.Sync(); err != nil || t.archive == nil || t.untouched() {
		return err
	}
	if err := t.purgeOrphans(false); err != nil {
		return t.note(err)
	}
	linked, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(t.ctx, cancel)()
	for {
		if work, err := t.hasWork(true); err != nil {
			return t.note(err)
		} else if failure := t.uplink.state().failure; !work && !read {
			return unlessPassing(failure)
		}
		err := t.inTurn(linked, func() error { return t.exchange(linked, &errand{everything: true}) })
		switch {
		case t.ctx.Err() != nil:
			return ErrClosed
		case err == nil || unlessPassing(err) != nil:
			return err
		}
		if err := t.index.Writable(); err != nil {
			return err
		}
		if pause(linked, sendTick) != nil && ctx.Err() != nil {
			return errors.Join(ctx.Err(), t.uplink.state().failure)
		}
	}
}

// unlessPassing drops the failures that waiting may mend.
func unlessPassing(err error) error {
	if _, full := errors.AsType[*FullError](err); full || isFinal(err) || errors.Is(err, ErrDamaged) {
		return err
	}
	return nil
}

// awaitRound asks for a round, and waits for news.
func (t *Tree) awaitRound(ctx context.Context, state uplinkState) error {
	if state.failure == nil { // else once a tick
		wish(t.uplink.wish)
	}
	select {
	case <-state.changed:
	case <-time.After(sendTick):
		wish(t.uplink.wish)
	case <-ctx.Done():
		return ctx.Err()
	case <-t.ctx.Done():
		return ErrClosed
	}
	return nil
}

// hasWork says whether a round has anything to do.
func (t *Tree) hasWork(everything bool) (bool, error) {
	if t.options.ReadOnly {
		return false, nil
	}
	state := t.uplink.state()
	work := state.looseHolds || slices.ContainsFunc(state.holders, func(ino Ino) bool { return t.files.get(ino) == nil })
	err := t.view(func(x *txn) error {
		head, headErr := x.head()
		totals, err := x.totals()
		var held map[Ino]bool
		if err = errors.Join(err, headErr); err == nil && !everything && totals.Marks > 0 {
			held, err = x.heldBack(t.files.unsettled(), head.Generation)
		}
		work = err == nil && (work || head.Unseeded || head.Retired || totals.Marks > int64(len(held)))
		return err
	})
	if work || err != nil {
		return work, err
	}
	survey, err := t.surveyPacks(notClean)
	eager := everything || t.uplink.waiting.Load() > 0
	return slices.ContainsFunc(survey, func(p packUse) bool { return p.Live > 0 && p.Stage < record.Committed && (eager || !p.Active) }), err
}

// noteUnsent is told of each chunk that a write, or tidying, has added.
func (t *Tree) noteUnsent(bytes int64) {
	u := t.uplink
	u.burst.add(bytes, time.Now())
	if t.packs.Started() > u.packsAtCut.Load()+eagerPacks && u.state().failure == nil {
		wish(u.wish)
	}
}

func (t *Tree) keepSending() {
	for failures, pending := 0, true; ; {
		asked, wait := false, sendTick
		if state := t.uplink.state(); t.options.Poll > 0 && state.failure == nil {
			wait = min(wait, max(t.options.Poll-time.Since(state.looked), min(t.options.Poll, sendTick/10)))
		}
		select {
		case <-t.ctx.Done():
			return
		case <-t.uplink.wish:
			asked = true
		case <-time.After(wait):
		}
		t.yieldToWriters()
		work, err := t.hasWork(false)
		work = work && err == nil && t.index.Writable() == nil
		state := t.uplink.state()
		since := time.Since(state.looked)
		due := (t.options.Poll > 0 && since >= t.options.Poll) || (work && (asked || pending))
		if isFinal(state.failure) {
			due = since >= idleTicks*sendTick
		} else if state.failure != nil {
			due = (asked && since >= sendTick) || since >= time.Duration(min(1+failures, offlineTicks))*sendTick
		}
		if pending = work && !due; !due {
			continue
		}
		var e *errand
		if work {
			e = &errand{}
		}
		if failures++; t.inTurn(t.ctx, func() error { return t.exchange(t.ctx, e) }) == nil {
			failures = 0
		}
	}
}

// inTurn runs a step while no round does.
func (t *Tree) inTurn(ctx context.Context, step func() error) error {
	select {
	case t.uplink.turn <- struct{}{}:
		defer func() { <-t.uplink.turn }()
		return step()
	case <-ctx.Done():
		return ctx.Err()
	}
}

// exchange reads what others have published and, given an errand, sends what is unsent. It needs the turn.
func (t *Tree) exchange(ctx context.Context, e *errand) error {
	if e != nil {
		if work, _ := t.hasWork(e.everything); work {
			if err := t.uplink.crowd.rest(ctx); err != nil {
				return err
			}
		}
	}
	if err := t.connect(ctx, e == nil); err != nil {
		return err
	}
	if e != nil {
		if work, err := t.hasWork(e.everything); err != nil {
			return err
		} else if work {
			return second(t.publish(ctx, *e))
		}
	}
	if work, _ := t.hasWork(false); !work { // there is nothing left for it to refuse
		t.noteWrite()
	}
	return nil
}

// connect makes sure that the remote is still this store's, and reads its new commits. It needs the turn.
func (t *Tree) connect(ctx context.Context, idle bool) error {
	u, asked, state := t.uplink, time.Now(), t.uplink.state()
	defer u.update(func() { u.looked = time.Now() })
	err := t.catchUp(ctx, state, idle)
	for errors.Is(err, syscall.ENOSPC) && !t.options.ReadOnly {
		if freed, wayErr := t.makeWay(ctx); !freed {
			err = cmp.Or(wayErr, err)
			break
		}
		err = t.catchUp(ctx, state, false)
	}
	if err == nil {
		err = t.settleDisplaced(ctx)
	}
	if ctx.Err() == nil && (err != nil || (!state.verified && !state.refusesWrites)) {
		t.setOnline(err, asked)
	}
	return err
}

func (t *Tree) catchUp(ctx context.Context, state uplinkState, idle bool) error {
	if t.uplink.polls++; idle && state.verified && t.uplink.polls%listEvery != 0 {
		head, err := t.head()
		if err != nil {
			return err
		}
		if news, err := t.archive.HasCommit(ctx, head.Number+1); !news {
			return onRemote(err)
		}
	}
	probeCtx := ctx
	if state.failure != nil { // the next tick tries again
		probeCtx = hint.Once(ctx)
	}
	newer, err := t.probe(probeCtx, !state.verified)
	if err != nil {
		return err
	}
	return t.follow(ctx, newer, nil)
}

// publish runs rounds until one gets through, and notes how that went. It needs the turn, and a connect.
func (t *Tree) publish(ctx context.Context, e errand) (r *round, err error) {
	for err = t.probeCreate(ctx); err == nil; {
		if r, err = t.runRound(ctx, e); !isWorthAnotherRound(err) {
			break
		}
		err = t.connect(ctx, false)
	}
	if err != nil && ctx.Err() == nil {
		t.setOnline(err, time.Now())
		t.uplink.update(func() { t.uplink.refusesWrites = true })
	}
	return r, err
}

func isWorthAnotherRound(err error) bool {
	return errors.Is(err, index.ErrSnapshotLost) || errors.Is(err, errMostlyDeleted) || errors.Is(err, errOutdated)
}

// probeCreate asks once whether the remote keeps two writers from taking one number.
func (t *Tree) probeCreate(ctx context.Context) error {
	if t.uplink.createsOnly || t.options.SingleWriter {
		return nil
	}
	err := t.archive.ProbeCreate(ctx)
	t.uplink.createsOnly = err == nil
	return onRemote(err)
}
