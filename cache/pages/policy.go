package pages

import "time"

// span is the pages from first to last, counted from 1.
type span struct{ first, last int }

func (s span) has(page int) bool { return s.first <= page && page <= s.last }

// aligned is the block of so many pages that holds a page. One request can ask for it by number.
func aligned(page, size int) span {
	first := page - (page-1)%size
	return span{first, first + size - 1}
}

// scene is what a policy may know.
type scene struct {
	current int
	// last is the list's last page, or the greatest int.
	last int
	// has says whether a page is held and fresh, or on its way.
	has func(page int) bool
	// waiting says that the current page has yet to come.
	waiting bool
	// latency is how long a fetch takes, or 0 before the first.
	latency time.Duration
}

// run counts the pages that follow the current one without a gap, up to a limit. direction is 1 or -1.
func (s scene) run(direction, limit int) (pages int) {
	for pages < limit && s.has(s.current+direction*(pages+1)) {
		pages++
	}
	return pages
}

// policy is pure logic: it has no clock, and does no I/O.
type policy interface {
	// turn is told of each page that is opened, and how long the reader took since the one before.
	turn(page int, idle time.Duration)
	// miss says what to fetch for the current page.
	miss(scene) span
	// ahead says what else to fetch now. It is asked again until it says no.
	ahead(scene) (span, bool)
}

// limiter is a policy that keeps only some pages.
type limiter interface {
	// surplus says which of the held pages, in ascending order, to drop. missed is what a miss has just loaded, if one has.
	surplus(s scene, held []int, missed span) []int
}

func newPolicy(c Config) policy {
	switch c.Policy {
	case Forward:
		return forward{cachePages: c.CachePages, threshold: c.Threshold}
	case History:
		return &history{cachePages: c.CachePages}
	}
	return &adaptive{direction: 1}
}
