package download

import (
	"slices"
	"time"

	"github.com/larderfs/larder/cache/tree"
)

const (
	// What a reader waits for is fetched from a multiple of this, since the next read is often just before.
	alignment = 64 << 10
	// Readers get up to this many connections more.
	readerConnections = 4
	// Near the end, half of a claim that is this many seconds old goes to a connection that has nothing to do.
	lateSeconds = 3 * requestSeconds
)

// nextClaim returns the range to ask for next, or nil. share is how many connections the download may use.
func (c *connections) nextClaim(share int) *claim {
	limit, urgentLimit := min(c.limit, share), c.limit
	if !c.answering {
		limit, urgentLimit = 1, 1
	} else if c.limit == maxConnections {
		urgentLimit += readerConnections
	}
	start, urgent := c.urgent()
	switch {
	case urgent && len(c.claims) < urgentLimit:
		c.front = start
		c.cutAt(start)
	case urgent && c.answering:
		c.dropUnwanted()
		return nil
	case len(c.claims) >= limit:
		return nil
	}
	free := c.unclaimed()
	if len(free) == 0 && c.splitLate() {
		free = c.unclaimed()
	}
	if len(free) == 0 {
		return nil
	}
	gap, found := free.first(c.front, tree.MaxFileSize)
	if !found {
		gap = free[0]
	}
	// Whole MiB become whole chunks.
	end := min(gap.End, (gap.Start+c.stride+mib/2)/mib*mib)
	return &claim{next: gap.Start, end: end, made: time.Now()}
}

func (c *connections) unclaimed() spans {
	free := slices.Clone(c.missing)
	for _, cl := range c.claims {
		free = free.without(cl.next, cl.end)
	}
	return free
}

// urgent returns where to fetch for the first reader whose bytes no connection is about to reach.
func (c *connections) urgent() (start int64, found bool) {
	for _, want := range c.wanted {
		start, lacks := c.startFor(want)
		if lacks && !slices.ContainsFunc(c.claims, func(cl *claim) bool { return cl.isNear(start) }) {
			return start, true
		}
	}
	return 0, false
}

func (c *connections) startFor(want *tree.Range) (start int64, lacks bool) {
	gap, lacks := c.missing.first(want.Start, want.End)
	if !lacks {
		return 0, false
	}
	return max(gap.Start/alignment*alignment, c.missing[c.missing.after(gap.Start)].Start), true
}

func (cl *claim) isNear(offset int64) bool {
	return cl.next <= offset && offset < min(cl.end, cl.next+bufferSize)
}

// cutAt frees an offset that no claim is near.
func (c *connections) cutAt(offset int64) {
	for _, cl := range c.claims {
		if cl.next < offset && offset < cl.end {
			cl.end = offset
		}
	}
}

// dropUnwanted closes one connection that no reader waits for, to make way.
func (c *connections) dropUnwanted() {
	if slices.ContainsFunc(c.claims, func(cl *claim) bool { return cl.dropped }) {
		return
	}
	for _, cl := range c.claims {
		serves := func(want *tree.Range) bool {
			start, lacks := c.startFor(want)
			return lacks && cl.isNear(start)
		}
		if !slices.ContainsFunc(c.wanted, serves) {
			cl.dropped = true
			cl.cancel()
			return
		}
	}
}

// splitLate keeps one slow connection from holding up the end.
func (c *connections) splitLate() bool {
	for _, cl := range c.claims {
		if cl.end-cl.next >= 4*mib && time.Since(cl.made) > c.seconds(lateSeconds) {
			cl.end = (cl.next + cl.end) / 2 / mib * mib
			return true
		}
	}
	return false
}
