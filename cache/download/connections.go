package download

import (
	"context"
	"errors"
	"io"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/larderfs/larder/internal/web"
)

const (
	maxConnections = 4
	// A request takes up to this many seconds, so that all connections soon follow a reader to a new place.
	requestSeconds = 2
	// It is longer than shortStride only to take this many round trips: what lies in a socket at a crash is fetched again.
	roundTrips  = 10
	shortStride = 2 * mib
	maxStride   = 32 * mib
	// After a server has refused a connection, it is offered more only this much later.
	crowdedSeconds = 5
)

var errNoRanges = errors.New("the server has stopped giving ranges")

var buffers = sync.Pool{New: func() any { return new([bufferSize]byte) }}

// connections fetches a transfer's missing parts, a claim to each connection. The transfer's mu guards it.
type connections struct {
	*transfer
	claims []*claim
	// front is where the next claim starts, and stride about how long it is.
	front, stride int64
	// roundTrip is the shortest wait for an answer so far.
	roundTrip time.Duration
	// limit is below maxConnections if the server has refused that many. It last did at crowded, and the limit holds for calm.
	limit   int
	crowded time.Time
	calm    time.Duration
	// answering says that the last request was answered. If not, one at a time tries.
	answering bool
	failure   error
}

// claim is a range that one connection fetches.
type claim struct {
	next, end int64
	made      time.Time
	answered  bool
	dropped   bool
	cancel    context.CancelFunc
}

func newConnections(t *transfer) *connections {
	return &connections{transfer: t, stride: mib, roundTrip: time.Hour, limit: maxConnections, answering: true}
}

func (c *connections) run(ctx context.Context) error {
	var running sync.WaitGroup
	defer running.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	for {
		share := c.share()
		c.mu.Lock()
		failure, whole, pause := c.failure, len(c.missing) == 0, time.Until(c.trouble.notBefore)
		for failure == nil && pause <= 0 {
			next := c.nextClaim(share)
			if next == nil {
				pause = c.seconds(1)
				break
			}
			ctx, cancel := context.WithCancel(ctx)
			next.cancel, c.claims = cancel, append(c.claims, next)
			start, end := next.next, next.end
			running.Go(func() { c.release(next, start, c.fetchClaim(ctx, next, start, end)) })
		}
		c.mu.Unlock()
		if whole {
			return nil
		} else if failure != nil {
			return failure
		}
		select {
		case <-c.wake:
		case <-time.After(pause):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// fetchClaim may find that its claim has been shortened meanwhile, though never to within one buffer of where it is.
func (c *connections) fetchClaim(ctx context.Context, cl *claim, offset, end int64) error {
	body, err := c.download.source.Read(ctx, "", c.object, offset, end-offset)
	if err != nil {
		return err
	}
	defer body.Close()
	if body.Whole && end-offset < c.object.Size {
		return errNoRanges
	}
	c.mu.Lock()
	cl.answered, c.answering, end = true, true, cl.end
	c.roundTrip = min(c.roundTrip, time.Since(cl.made))
	c.mu.Unlock()
	c.nudge()
	buffer := buffers.Get().(*[bufferSize]byte)
	defer buffers.Put(buffer)
	for offset < end {
		n, readErr := body.Read(buffer[:min(bufferSize, end-offset)])
		if n > 0 {
			if err := c.store(ctx, buffer[:n], offset); err != nil {
				return err
			}
			c.mu.Lock()
			c.arrived(offset, offset+int64(n))
			offset += int64(n)
			cl.next, end = offset, cl.end
			c.mu.Unlock()
		}
		if offset < end && errors.Is(readErr, io.EOF) {
			return web.ErrShortBody
		} else if offset < end && readErr != nil {
			return readErr
		}
	}
	return nil
}

// release ends a claim, and learns from how it went.
func (c *connections) release(cl *claim, start int64, err error) {
	cl.cancel()
	defer c.nudge()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.claims = slices.DeleteFunc(c.claims, func(other *claim) bool { return other == cl })
	switch {
	case cl.dropped || c.failure != nil:
	case err == nil:
		c.succeeded(cl.next-start, time.Since(cl.made))
	case cl.next > start && errors.Is(err, web.ErrShortBody): // some servers give only so much at a time
	default:
		c.failure = c.failed(err)
	}
}

func (c *connections) succeeded(bytes int64, took time.Duration) {
	if bytes >= c.stride/2 {
		rate := float64(bytes) / max(took, 1).Seconds()
		enough := max(rate*roundTrips*c.roundTrip.Seconds(), shortStride)
		c.stride = max(int64(min(enough, rate*c.seconds(requestSeconds).Seconds(), float64(4*c.stride), maxStride)), mib)
	}
	if c.limit < maxConnections && time.Since(c.crowded) > c.calm {
		c.limit++
	}
}

// failed returns an error to give up with.
func (c *connections) failed(err error) error {
	status := web.Status(err)
	refused := status == http.StatusTooManyRequests || status == http.StatusServiceUnavailable || status == http.StatusForbidden
	switch {
	case refused && len(c.claims) > 0:
		c.limit, c.crowded = min(c.limit, len(c.claims)), time.Now()
		c.calm = max(c.seconds(crowdedSeconds), 20*web.Wait(err)) // each refusal costs its Retry-After
	case status == http.StatusForbidden && time.Since(c.crowded) < c.seconds(firstAnswerSeconds): // it may still count the last one
	case !isOutage(err):
		return err
	}
	c.answering = slices.ContainsFunc(c.claims, func(other *claim) bool { return other.answered })
	return c.endure(err)
}
