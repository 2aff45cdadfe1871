package download

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"syscall"
	"time"

	"github.com/larderfs/larder/cache/tree"
	"github.com/larderfs/larder/internal/fetch"
	"github.com/larderfs/larder/internal/web"
)

// Waits, in seconds.
const (
	// A server that fails for this long at the start is not waited for.
	firstAnswerSeconds = 3
	stallSeconds       = 20
	// A reader outwaits one stalled connection.
	readerSeconds = stallSeconds + 5
	// A server that answers, but for this long never with a new byte, does not have the whole file.
	shortBodySeconds = 10
	leastPause       = 0.1
	longestPause     = 4
)

// A slow stream may take longer than shortBodySeconds to reach the place where it broke off.
const minShortBodies = 4

// trouble is the failures since the last new byte.
type trouble struct {
	cause       error
	since       time.Time
	notBefore   time.Time
	shortBodies int
	shortSince  time.Time
}

// pass keeps only the time before which the server should not be asked again.
func (tr *trouble) pass() { *tr = trouble{notBefore: tr.notBefore} }

// endure notes a failure that may pass, and sets the pause after it. It returns an error to give up with. It needs mu.
func (t *transfer) endure(err error) error {
	tr, now := &t.trouble, time.Now()
	if tr.cause == nil {
		tr.since = now
	}
	tr.cause = err
	pause := min(max(now.Sub(tr.since)/2, t.seconds(leastPause)), t.seconds(longestPause))
	if next := now.Add(max(pause/2+rand.N(pause), web.Wait(err))); next.After(tr.notBefore) {
		tr.notBefore = next
	}
	if !errors.Is(err, web.ErrShortBody) {
		tr.shortBodies = 0
		return nil
	}
	if tr.shortBodies++; tr.shortBodies == 1 {
		tr.shortSince = now
	}
	if tr.shortBodies >= minShortBodies && now.Sub(tr.shortSince) >= t.seconds(shortBodySeconds) {
		return fmt.Errorf("%w, %d times running; it may not have the whole file", err, tr.shortBodies)
	}
	return nil
}

// isOutage is for a server that has answered before. A bad certificate is then most likely a hotel's, or a wrong clock.
func isOutage(err error) bool { return web.Passing(err) || web.Untrusted(err) }

// despiteOutage repeats a request until it succeeds or fails for good.
func (t *transfer) despiteOutage(ctx context.Context, request func() error) error {
	for {
		err := request()
		if !isOutage(err) {
			return err
		}
		t.mu.Lock()
		err = t.endure(err)
		pause := time.Until(t.trouble.notBefore)
		t.mu.Unlock()
		if err == nil {
			err = web.Sleep(ctx, pause)
		}
		if err != nil {
			return err
		}
	}
}

func (t *transfer) probe(ctx context.Context) (next *fetch.Object, err error) {
	err = t.despiteOutage(ctx, func() error {
		object, err := t.download.source.Probe(ctx, "")
		next = &object
		return cmp.Or(err, t.object.CheckSuccessor(object))
	})
	return next, err
}

// confirm gives [fetch.ErrChanged] if the file was overwritten while its last replies were sent.
// A link that has expired meanwhile tells nothing, and must not cost a whole file.
func (t *transfer) confirm(ctx context.Context) error {
	return t.despiteOutage(ctx, func() error {
		err := t.download.source.Confirm(ctx, "", t.object)
		if errors.Is(err, fetch.ErrDiverted) || web.Status(err) != 0 && !web.Passing(err) {
			return nil
		}
		return err
	})
}

// despiteStore repeats a step on the file while the remote is offline, or room that it can count on is short.
func (t *transfer) despiteStore(ctx context.Context, step func() error) error {
	for {
		err := step()
		_, offline := errors.AsType[*tree.RemoteError](err)
		switch full := errors.Is(err, syscall.ENOSPC); {
		case !full && (!offline || errors.Is(err, tree.ErrDamaged)):
			return err
		case full && t.object.Size == fetch.UnknownSize && t.tree.Status().RemoteURL == "":
			return fmt.Errorf("the server gave no length, and there is no space for more (%w); %s", err, makeRoom)
		}
		t.mu.Lock()
		t.trouble.cause, t.trouble.since = err, time.Now()
		t.mu.Unlock()
		if err := web.Sleep(ctx, t.seconds(1)); err != nil {
			return err
		}
	}
}
