package web

import (
	"context"
	"math/rand/v2"
	"time"
)

const (
	firstBackoff = 25 * time.Millisecond
	maxBackoff   = 500 * time.Millisecond
)

// Retry repeats try while it fails in passing, with jittered back-off and
// never before a Retry-After. It starts no try later than the given time after the first.
func Retry(ctx context.Context, within time.Duration, try func() error) error {
	deadline := time.Now().Add(within)
	for backoff := firstBackoff; ; backoff = min(2*backoff, maxBackoff) {
		err := try()
		wait := max(backoff/2+rand.N(backoff), Wait(err))
		if !Passing(err) || wait > time.Until(deadline) {
			return err
		}
		if err := Sleep(ctx, wait); err != nil {
			return err
		}
	}
}

// Sleep waits for a time, or until the context ends.
func Sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
