package tree

import (
	"context"
	"maps"
	"math/rand/v2"
	"time"
)

const (
	// A writer counts as a rival for this long after its last commit.
	rivalFor = 5 * time.Second
	// A try is open to being overtaken for three requests: the listing, the winners and the PUT.
	requestsPerTry = 3
	maxRoundTrip   = 100 * time.Millisecond
	maxRest        = 4 * time.Second
)

// crowd shares the commit numbers out among busy writers. A winner rests until the others
// have had time for a commit each, and a loser waits the less, the more often it has lost.
// It belongs to whoever has the turn.
type crowd struct {
	rivals    map[uint64]time.Time
	roundTrip time.Duration
	losses    int
	lastWon   time.Time
}

func (c *crowd) saw(writer uint64) { c.rivals[writer] = time.Now() }

func (c *crowd) timed(request time.Duration) {
	c.roundTrip += (min(request, maxRoundTrip) - c.roundTrip) / 4
}

func (c *crowd) won() { c.losses, c.lastWon = 0, time.Now() }

// cycle is how long it takes all rivals to commit once.
func (c *crowd) cycle() time.Duration {
	maps.DeleteFunc(c.rivals, func(_ uint64, seen time.Time) bool { return time.Since(seen) > rivalFor })
	return min(time.Duration(len(c.rivals))*requestsPerTry*c.roundTrip, maxRest)
}

func (c *crowd) rest(ctx context.Context) error {
	return pause(ctx, time.Until(c.lastWon.Add(c.cycle())))
}

func (c *crowd) backOff(ctx context.Context) error {
	c.losses++
	return pause(ctx, rand.N(1+c.cycle()/time.Duration(1+c.losses)))
}

func pause(ctx context.Context, length time.Duration) error {
	if length <= 0 {
		return nil
	}
	select {
	case <-time.After(length):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
