package origin

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/larderfs/larder/internal/web"
)

const (
	// How long failures are retried: with nothing else to give, with a stale answer at hand, and once the source is down.
	retryTime      = 5 * time.Second
	staleRetryTime = time.Second
	downRetryTime  = 250 * time.Millisecond

	// How long a stale answer is held back for a silent source: at first, and once it is down.
	staleWait     = 3 * time.Second
	downStaleWait = 300 * time.Millisecond
	// maxRest is the longest that stale answers are then given without asking.
	maxRest = 2 * time.Second
)

var errSilent = errors.New("the source does not answer")

// health is how the source has behaved of late. It keeps cached files quick while the source is down.
type health struct {
	mu sync.Mutex
	// failure is nil while the source is up.
	failure             error
	heard, failed       time.Time
	restUntil, busyTill time.Time
}

func (h *health) noteAnswer() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.failure, h.heard, h.restUntil = nil, time.Now(), time.Time{}
}

// noteFailure lets the source rest for a multiple of what the try cost.
func (h *health) noteFailure(err error, took time.Duration) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.failure, h.failed = err, time.Now()
	h.restUntil = h.failed.Add(min(10*took, maxRest))
	if wait := web.Wait(err); wait > 0 {
		h.busyTill = h.failed.Add(wait)
	}
}

// resting returns the last failure, if asking again is not worth a wait yet.
func (h *health) resting() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if now := time.Now(); now.Before(h.restUntil) || now.Before(h.busyTill) {
		return h.failure
	}
	return nil
}

// stalledSince returns the last failure, if a request has timed out since then.
func (h *health) stalledSince(then time.Time) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.failed.After(then) && errors.Is(h.failure, web.ErrStalled) {
		return h.failure
	}
	return nil
}

// waitLeft is how much longer a stale answer is held back for a question asked at start.
func (h *health) waitLeft(start time.Time) time.Duration {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.heard.After(start) {
		start = h.heard
	}
	if h.failure != nil {
		return downStaleWait - time.Since(start)
	}
	return staleWait - time.Since(start)
}

// plan says how long to retry, and how long to wait first because the source asked for that.
func (h *health) plan(hasStale bool) (within, first time.Duration) {
	h.mu.Lock()
	defer h.mu.Unlock()
	switch down := h.failure != nil; {
	case down && !hasStale:
		within = downRetryTime
	case !down && hasStale:
		within = staleRetryTime
	case !down:
		within = retryTime
	}
	return within, time.Until(h.busyTill)
}

// ask makes a request, with retries.
func (s *Source) ask(ctx context.Context, hasStale bool, try func() error) error {
	within, first := s.health.plan(hasStale)
	if first > retryTime {
		return fmt.Errorf("the source is busy, and asked to be left alone for another %v", first.Round(time.Second))
	} else if first > 0 {
		if err := web.Sleep(ctx, first); err != nil {
			return err
		}
	}
	var start time.Time
	err := web.Retry(ctx, within, func() error {
		start = time.Now()
		return try()
	})
	switch {
	case ctx.Err() != nil:
	case web.Passing(err):
		s.health.noteFailure(err, time.Since(start))
	default:
		s.health.noteAnswer()
	}
	return err
}

// refresh shares a question. With a stale answer at hand it soon gives up on a silent source, and the question goes on alone.
func refresh[T any](ctx context.Context, s *Source, fs *flights[T], path string, hasStale bool, work func() (T, error)) (none T, _ error) {
	start := time.Now()
	var impatient <-chan time.Time
	if hasStale {
		if err := s.health.resting(); err != nil {
			return none, err
		}
		impatient = time.After(s.health.waitLeft(start))
	}
	for f := fs.join(s, path, start.Add(-s.ttl), work); ; {
		select {
		case <-f.done:
			return f.value, f.err
		case <-ctx.Done():
			return none, ctx.Err()
		case <-impatient:
		}
		left := s.health.waitLeft(start)
		if left <= 0 {
			s.health.noteFailure(errSilent, time.Since(start))
			return none, errSilent
		}
		impatient = time.After(left)
	}
}
