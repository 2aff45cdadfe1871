package mirror

import (
	"math/rand/v2"
	"slices"
)

const (
	// A count moves one item, so a span of this few is fetched, not halved.
	fewItems = 4
	// A span with a difference in each of so many items is fetched too, if one reply may hold it.
	densely, oneReply = 8, 50
	sampleSize        = 31
)

// bound is a time, and how many items the source has up to it. A nil time is the start, or the end.
type bound struct {
	time  *Time
	count int
}

// span is the items after one bound, up to another.
type span struct {
	after, until bound

	held           int
	sample         []entry
	oldest, newest entry
}

func (s *span) remote() int { return s.until.count - s.after.count }

func (s *span) note(e entry, random *rand.Rand) {
	if s.held == 0 || e.modified.compare(s.oldest.modified) < 0 {
		s.oldest = e
	}
	if s.held == 0 || e.modified.compare(s.newest.modified) > 0 {
		s.newest = e
	}
	if s.held++; len(s.sample) < sampleSize {
		s.sample = append(s.sample, e)
	} else if i := random.IntN(s.held); i < sampleSize {
		s.sample[i] = e
	}
}

// middle returns a held item whose time parts the span, if there is one.
func (s *span) middle() (entry, bool) {
	slices.SortFunc(s.sample, func(a, b entry) int { return a.modified.compare(b.modified) })
	for _, e := range slices.Backward(s.sample[:(len(s.sample)+1)/2]) {
		if e.modified != s.newest.modified {
			return e, true
		}
	}
	return s.oldest, s.oldest.modified != s.newest.modified
}

// survey counts what is held in some spans, which are in order.
func (s *syncer) survey(spans []span) error {
	random := rand.New(rand.NewPCG(uint64(s.ledger.lines), 0))
	return s.ledger.each(func(e entry) error {
		if in := find(spans, e.modified); in != nil {
			in.note(e, random)
		}
		return nil
	})
}

// mend compares each range's count with the source's, and halves those that
// are off until they are small enough to fetch. It reports whether all agreed.
func (s *syncer) mend() (agreed bool, err error) {
	var stale []span
	agreed = true
	spans, err := s.firstSpans()
	for err == nil && len(spans) > 0 {
		if err = s.survey(spans); err != nil {
			break
		}
		var halves []span
		for _, off := range spans {
			difference := max(off.held-off.remote(), off.remote()-off.held)
			if difference == 0 || err != nil {
				continue
			}
			agreed = false
			middle, parts := off.middle()
			if !parts || off.remote() <= fewItems || off.remote() <= min(densely*difference, oneReply) || len(halves) > s.maxSpans() {
				stale = append(stale, span{after: off.after, until: off.until})
				continue
			}
			var half bound
			if half.time, err = s.timeOf(middle); err == nil {
				half.count, err = s.count(half.time)
			}
			halves = append(halves, span{after: off.after, until: half}, span{after: half, until: off.until})
		}
		spans = halves
	}
	if err != nil {
		return false, err
	}
	slices.SortFunc(stale, func(a, b span) int { return compareStarts(a.after.time, b.after.time) })
	return agreed, s.refetch(stale)
}

// maxSpans keeps their samples within memory.
func (s *syncer) maxSpans() int { return max(int(s.Memory/(sampleSize*128)), 64) }

func compareStarts(a, b *Time) int {
	switch {
	case a == nil:
		return -1
	case b == nil:
		return 1
	}
	return a.Compare(*b)
}

// firstSpans are the ranges, with the source's counts. The last has no end, so its count is the total.
func (s *syncer) firstSpans() (spans []span, err error) {
	slices.SortFunc(s.edges, Time.Compare)
	s.edges = slices.CompactFunc(s.edges, func(a, b Time) bool { return a.at == b.at })
	var after bound
	for i := 0; err == nil && i <= len(s.edges); i++ {
		var until bound
		if i < len(s.edges) {
			until.time = new(s.edges[i])
		}
		until.count, err = s.count(until.time)
		spans, after = append(spans, span{after: after, until: until}), until
	}
	return spans, err
}
