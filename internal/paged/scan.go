package paged

import (
	"context"
	"fmt"
	"slices"
)

const (
	// A scan asks for a hundredth of the list at a time, within these bounds.
	minScanSize = 500
	maxScanSize = 10_000
	// maxStepsBack is how often in a row a scan goes back to find its place.
	maxStepsBack = 3
	maxStalls    = 20
)

// scanner reads a list that changes. Each request overlaps the one before, and the scan goes on
// after the last item that both hold, so an item that stays in place is never skipped.
type scanner struct {
	*walk
	got      func(string) error
	at, size int
	previous batch
	shifted  bool
	// stalls counts the replies since the scan last got further than ever.
	furthest, stalls int
}

func (a *api) Scan(ctx context.Context, scan Scan, got func(string) error) error {
	w, err := a.start(ctx, scan)
	if err != nil {
		return err
	}
	s := scanner{walk: w, got: got, size: minScanSize}
	for empties := 0; ; clear(w.memo) {
		b, err := s.next()
		if err != nil {
			return err
		}
		if empties++; len(b.items) > 0 || w.plan.isChain() {
			empties = 0
		}
		if b.last || empties >= emptiesAtEnd && b.Total == Unknown {
			break
		}
		if empties > maxEmptyReplies {
			return fmt.Errorf("the server sent %d empty pages, though its total is %d; narrow the `source` if it pages only so far, "+
				"or set `total` to \"none\"", maxEmptyReplies, b.Total)
		}
		if s.stalls++; b.end > s.furthest {
			s.furthest, s.stalls = b.end, 0
		}
		s.at, s.size = b.end, min(max(b.Total/100, minScanSize), maxScanSize)
		if len(b.items) > 0 {
			s.previous = b
		}
	}
	if s.shifted {
		return ErrShifted
	}
	return nil
}

func (s *scanner) next() (batch, error) {
	follows := s.at > 0 && s.previous.end == s.at && !s.previous.isShort()
	b, err := s.read(want{at: s.at, until: s.at + s.size, step: 1, overlap: follows})
	if err == nil && follows && !b.last && b.end <= s.at {
		b, err = s.read(want{at: s.at, until: s.at + s.size, step: 1})
	}
	if err != nil {
		return b, err
	}
	from := min(max(s.at-b.start, 0), len(b.items))
	if follows && s.hasMoved(b) {
		if b, from, err = s.findPlace(b); err != nil {
			return b, err
		}
	}
	for _, item := range b.items[from:] {
		if err := s.got(item); err != nil {
			return b, err
		}
	}
	return b, nil
}

func (s *scanner) hasMoved(b batch) bool {
	if b.start < s.at && (len(b.items) > 0 || b.last) {
		return !s.isSame([]string{b.item(s.at - 1)}, s.previous.items[len(s.previous.items)-1:], 1)
	}
	return b.Total != Unknown && b.Total != s.previous.Total
}

// findPlace returns a batch, and the index in it of the first item that has not been passed on.
func (s *scanner) findPlace(b batch) (batch, int, error) {
	passed := make(map[string]bool, len(s.previous.items))
	for _, item := range s.previous.items {
		passed[item] = true
	}
	moved, back := b, max(s.previous.Total-b.Total, 0)+1
	for steps := 0; ; steps++ {
		for i, item := range slices.Backward(b.items) {
			if passed[item] {
				// An item that is new, or has moved, may come between. Many such mean that the order is not stable.
				if strangers := countIf(b.items[:i], func(item string) bool { return !passed[item] }); 2*strangers > i+s.unit() && b.start >= s.previous.start {
					s.shifted = true
				}
				return b, i + 1, nil
			}
		}
		if s.plan.isChain() {
			s.shifted = s.shifted || b.Total < s.previous.Total
			return b, 0, nil
		}
		if steps == maxStepsBack || b.start == 0 || s.stalls > maxStalls {
			s.shifted = true
			return moved, min(max(s.at-moved.start, 0), len(moved.items)), nil
		}
		clear(s.memo)
		var err error
		at := max(0, b.start-back)
		if b, err = s.read(want{at: at, until: at + s.unit() + back, step: 1}); err != nil {
			return b, 0, err
		}
		back *= 8
	}
}

func countIf(items []string, holds func(string) bool) (count int) {
	for _, item := range items {
		if holds(item) {
			count++
		}
	}
	return count
}
