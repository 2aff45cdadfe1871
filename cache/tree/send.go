package tree

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/larderfs/larder/cache/internal/archive"
	"github.com/larderfs/larder/cache/internal/index"
	"github.com/larderfs/larder/cache/internal/record"
	"github.com/larderfs/larder/remote"
)

const (
	// A change waits one or two of these, so that those after it share its commit.
	sendTick = time.Second
	// Ticks between two looks at the remote: with nothing to send, and at most while it is offline.
	idleTicks    = 30
	offlineTicks = 5
	// Finished packs at which a round starts without waiting for its tick.
	eagerPacks = 2
)

// Send returns once all that was written or changed so far is durable here and,
// if there is a remote, on that. It waits through an outage for as long as ctx lasts.
func (t *Tree) Send(ctx context.Context) error {
	if err := t.Sync(); err != nil || t.archive == nil || t.options.ReadOnly {
		return err
	}
	if err := t.purgeOrphans(false); err != nil {
		return t.note(err)
	}
	var goal uint64
	if err := t.view(func(*txn) error { goal = t.generation; return nil }); err != nil {
		return err
	}
	for {
		state := t.uplink.state()
		unsent, err := t.unsentRecords()
		switch {
		case err != nil:
			return t.note(err)
		case isFinal(state.failure):
			return state.failure
		case unsent == 0 || state.done >= goal:
			return nil
		}
		if err := t.index.Writable(); err != nil {
			return err
		}
		if err := t.awaitRound(ctx, state); err != nil {
			return errors.Join(err, state.failure)
		}
	}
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

func (t *Tree) keepSending() {
	ticker := time.NewTicker(sendTick)
	defer ticker.Stop()
	for ticks, failures, pending := idleTicks, 0, true; ; {
		asked := false
		select {
		case <-t.ctx.Done():
			return
		case <-t.uplink.wish:
			asked = true
		case <-ticker.C:
			ticks++
		}
		unsent, err := t.unsentRecords()
		hasWork := err == nil && unsent > 0 && !t.options.ReadOnly && t.index.Writable() == nil
		state := t.uplink.state()
		due := ticks >= idleTicks || (hasWork && (asked || pending))
		if state.failure != nil && !isFinal(state.failure) {
			due = (asked && ticks > 0) || ticks >= min(1+failures, offlineTicks)
		} else if state.failure != nil {
			due = ticks >= idleTicks
		}
		if pending = hasWork && !due; !due {
			continue
		}
		if ticks, failures = 0, failures+1; t.inTurn(t.ctx, func() error { return t.exchange(t.ctx, hasWork) }) == nil {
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

// exchange looks at the remote and, if asked, sends what is unsent. It needs the turn.
func (t *Tree) exchange(ctx context.Context, send bool) error {
	err := t.connect(ctx)
	if err == nil && send {
		_, err = t.publish(ctx, false)
	} else if err == nil { // there is nothing left for it to refuse
		t.noteWrite()
	}
	return err
}

// connect makes sure that the remote is where this store left it. It needs the turn.
func (t *Tree) connect(ctx context.Context) error {
	asked, state := time.Now(), t.uplink.state()
	probeCtx := ctx
	if state.failure != nil { // the next tick tries again
		probeCtx = remote.Once(ctx)
	}
	err := t.probe(probeCtx, !state.verified)
	if ctx.Err() == nil && (err != nil || (!state.verified && !state.refusesWrites)) {
		t.setOnline(err, asked)
	}
	return err
}

// publish runs a round, and notes how it went. It needs the turn.
func (t *Tree) publish(ctx context.Context, full bool) (*round, error) {
	r, err := t.runRound(ctx, full)
	switch {
	case err == nil:
		t.uplink.update(func() { t.uplink.done = r.generation })
	case isWorthAnotherRound(err):
		wish(t.uplink.wish)
	case ctx.Err() == nil:
		t.setOnline(err, time.Now())
		t.uplink.update(func() { t.uplink.refusesWrites = true })
	}
	return r, err
}

// The number may be taken by an attempt of our own, which the next probe finds.
func isWorthAnotherRound(err error) bool {
	return errors.Is(err, index.ErrSnapshotLost) || errors.Is(err, errMostlyDeleted) || errors.Is(err, archive.ErrTaken)
}

// probe fails with [ErrOvertaken] if the remote has commits that this store has not read.
// With thorough it also checks whose the remote is, and that the last commit is the one that we know.
func (t *Tree) probe(ctx context.Context, thorough bool) error {
	head, err := t.head()
	if err != nil {
		return err
	}
	commits, err := t.archive.Commits(ctx, head.Number)
	if err != nil {
		return onRemote(err)
	}
	hasHead := len(commits) > 0 && commits[0].Number == head.Number
	if thorough || !hasHead {
		if err := t.archive.Recognise(ctx); err != nil {
			return onRemote(err)
		}
	}
	if head.Number > 0 && !hasHead {
		return onRemote(ErrRolledBack)
	}
	if hasHead {
		if commits = commits[1:]; thorough {
			if token, err := t.tokenOf(ctx, head.Number); err != nil {
				return err
			} else if token != head.Token && token != (archive.Token{}) {
				return onRemote(ErrRolledBack)
			}
		}
	}
	if len(commits) == 0 {
		return nil
	}
	return t.adoptOwnCommit(ctx, head, len(commits))
}

// tokenOf gives zeros for a commit that is emptied or damaged.
func (t *Tree) tokenOf(ctx context.Context, number uint64) (archive.Token, error) {
	c, err := t.archive.Commit(ctx, number)
	if errors.Is(err, archive.ErrEmptied) || errors.Is(err, ErrDamaged) {
		return archive.Token{}, nil
	} else if err != nil {
		return archive.Token{}, onRemote(err)
	}
	return c.Token, nil
}

// adoptOwnCommit takes the next commit as the head if it is an attempt whose
// reply never came. What it held is still marked, and is simply sent again.
func (t *Tree) adoptOwnCommit(ctx context.Context, head record.Head, newer int) error {
	token, err := t.tokenOf(ctx, head.Number+1)
	if err != nil {
		return err
	}
	if token == (archive.Token{}) || !slices.Contains(head.Attempts[:], token) {
		return onRemote(ErrOvertaken)
	}
	if err := t.changeHead(func(h *record.Head) { advance(h, head.Number+1, token) }); err != nil || newer == 1 {
		return err
	}
	return onRemote(ErrOvertaken)
}

func advance(h *record.Head, number uint64, token archive.Token) {
	h.Number, h.Token = number, token
	clear(h.Attempts[:])
}
