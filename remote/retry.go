package remote

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/larderfs/larder/internal/hint"
)

const (
	// With 30% of requests failing, one call in twenty million fails every try.
	maxTries     = 14
	firstBackoff = 25 * time.Millisecond
	maxBackoff   = 500 * time.Millisecond

	// A Retry-After over this holds back every call, not only the one that met it.
	longRetryAfter = time.Second
	// maxRetryAfter keeps one wild header from shutting the remote for days.
	maxRetryAfter = 15 * time.Minute
)

// busyError is a failure that came with a request to wait.
type busyError struct {
	error
	wait time.Duration
}

func (e busyError) Unwrap() error { return e.error }

// retrier repeats failed tries, and remembers how long the remote asked to be left alone.
type retrier struct {
	mu         sync.Mutex
	quietUntil time.Time
}

func (r *retrier) run(ctx context.Context, call *pulse, try func() error) error {
	once := hint.IsOnce(ctx)
	canWait := func(d time.Duration) bool { return !once && d <= time.Until(call.deadline()) }

	backoff := firstBackoff
	for tries := 1; ; tries++ {
		for quiet := r.quietLeft(); quiet > 0; quiet = r.quietLeft() {
			if !canWait(quiet) {
				return fmt.Errorf("the remote is busy, and asked for no requests for another %v", quiet.Round(100*time.Millisecond))
			}
			if err := sleep(ctx, quiet); err != nil {
				return err
			}
		}
		err := try()
		if isFinal(err) {
			return err
		}
		if ctx.Err() != nil {
			return ctx.Err()
		}
		busy, _ := errors.AsType[busyError](err)
		wait := max(backoff/2+rand.N(backoff), busy.wait)
		giveUp := tries == maxTries || !canWait(wait)
		if giveUp || busy.wait > longRetryAfter {
			r.keepQuiet(busy.wait)
		}
		if giveUp {
			return err
		}
		if err := sleep(ctx, wait); err != nil {
			return err
		}
		backoff = min(2*backoff, maxBackoff)
	}
}

func (r *retrier) quietLeft() time.Duration {
	r.mu.Lock()
	defer r.mu.Unlock()
	return time.Until(r.quietUntil)
}

func (r *retrier) keepQuiet(d time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.quietUntil = later(r.quietUntil, time.Now().Add(min(d, maxRetryAfter)))
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
