package pages

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"testing"
	"time"
)

// desk plays a policy against a source that takes a fixed time, on a clock of its own.
type desk struct {
	policy       policy
	latency, now time.Duration
	// lands is when each page is, or was, there.
	lands    map[int]time.Duration
	requests []span
	waits    int
}

func newDesk(name Policy, held ...int) *desk {
	c := Defaults()
	c.Policy = name
	d := &desk{policy: newPolicy(c), lands: map[int]time.Duration{}}
	for _, page := range held {
		d.lands[page] = 0
		d.policy.turn(page, 0)
	}
	return d
}

func (d *desk) scene(page int) scene {
	return scene{current: page, last: math.MaxInt, latency: min(d.latency, d.now), has: func(page int) bool {
		_, has := d.lands[page]
		return has
	}}
}

func (d *desk) held() []int { return slices.Sorted(maps.Keys(d.lands)) }

func (d *desk) fetch(s span) {
	d.requests = append(d.requests, s)
	for page := s.first; page <= s.last; page++ {
		d.lands[page] = d.now + d.latency
	}
}

func (d *desk) trim(page int, missed span) {
	if limiter, ok := d.policy.(limiter); ok {
		for _, page := range limiter.surplus(d.scene(page), d.held(), missed) {
			delete(d.lands, page)
		}
	}
}

func (d *desk) turn(page int, idle time.Duration) {
	d.now += idle
	d.policy.turn(page, idle)
	if !d.scene(page).has(page) {
		missed := d.policy.miss(d.scene(page))
		d.fetch(missed)
		d.trim(page, missed)
	}
	if d.lands[page] > d.now {
		d.now, d.waits = d.lands[page], d.waits+1
	}
	for next, more := d.policy.ahead(d.scene(page)); more; next, more = d.policy.ahead(d.scene(page)) {
		d.fetch(next)
	}
	d.trim(page, span{})
}

func (d *desk) read(first, last int, idle time.Duration) {
	for page := first; ; page += max(-1, min(1, last-first)) {
		if d.turn(page, idle); page == last {
			return
		}
	}
}

func (d *desk) fetched() (pages int) {
	for _, s := range d.requests {
		pages += s.last - s.first + 1
	}
	return pages
}

func want[T any](t *testing.T, what string, got T, want string) {
	t.Helper()
	if fmt.Sprint(got) != want {
		t.Errorf("%s: got %v, want %s", what, got, want)
	}
}

func TestForwardFetchesACountThatDividesTheRightmostPage(t *testing.T) {
	for _, c := range []struct {
		current, rightmost int
		want               string
	}{{18, 20, "[{21 25}]"}, {22, 24, "[{25 30}]"}, {31, 33, "[{34 36}]"}, {15, 20, "[]"}} {
		d := newDesk(Forward)
		for page := c.rightmost - 8; page <= c.rightmost; page++ {
			d.lands[page] = 0
		}
		d.turn(c.current, 0)
		want(t, fmt.Sprint("at ", c.current), d.requests, c.want)
		want(t, "held", len(d.held()), "9")
	}
}

func TestForwardSlidesAndRestartsItsWindow(t *testing.T) {
	d := newDesk(Forward)
	d.read(1, 41, 0)
	want(t, "requests", d.requests, "[{1 5} {6 10} {11 15} {16 20} {21 25} {26 30} {31 36} {37 42} {43 48}]")
	want(t, "held", d.held(), "[40 41 42 43 44 45 46 47 48]")
	d.turn(17, 0)
	want(t, "held after a miss", d.held(), "[16 17 18 19 20]")
}

func TestHistoryKeepsThePagesLeftLast(t *testing.T) {
	d := newDesk(History, 1, 2, 3, 4, 5, 6, 7, 8, 9)
	d.turn(10, 0)
	want(t, "held", d.held(), "[2 3 4 5 6 7 8 9 10]")
	want(t, "requests", d.requests, "[{10 10}]")

	d = newDesk(History, 1, 2, 3, 4, 6, 7, 8, 9, 5)
	d.turn(4, 0)
	want(t, "requests", d.requests, "[]")
	d.turn(1, 0)
	d.turn(20, 0)
	want(t, "held", d.held(), "[1 3 4 5 6 7 8 9 20]")
}

func TestAdaptiveStaysAheadInBothDirections(t *testing.T) {
	for start := 195; start < 205; start++ {
		d := newDesk(Adaptive)
		d.latency = 200 * time.Millisecond
		d.read(1, 60, 50*time.Millisecond)
		d.read(start, start-59, 50*time.Millisecond)
		if d.waits > 4 || d.fetched() > 2*120 {
			t.Errorf("down from %d: %d waits, %d pages fetched", start, d.waits, d.fetched())
		}
		for _, s := range d.requests {
			if s != aligned(s.first, s.last-s.first+1) {
				t.Errorf("%v is not aligned", s)
			}
		}
	}
}

func TestAdaptiveSizesRequestsToTheLatency(t *testing.T) {
	lastSize := func(latency time.Duration) int {
		d := newDesk(Adaptive)
		d.latency = latency
		d.read(1, 400, 50*time.Millisecond)
		last := d.requests[len(d.requests)-1]
		return last.last - last.first + 1
	}
	want(t, "sizes", []int{lastSize(time.Millisecond), lastSize(170 * time.Millisecond), lastSize(700 * time.Millisecond)}, "[2 8 32]")
}

func TestAdaptiveFetchesLittleForRandomTurns(t *testing.T) {
	d := newDesk(Adaptive)
	d.latency = 200 * time.Millisecond
	for i := range 100 {
		d.turn(1+i*7919%5000, 50*time.Millisecond)
	}
	if d.fetched() > 130 {
		t.Errorf("%d pages were fetched for 100", d.fetched())
	}
}
