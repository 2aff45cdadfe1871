package pages

import (
	"cmp"
	"maps"
	"slices"
	"time"
)

// history keeps the pages that the reader left last.
type history struct {
	cachePages int
	turns      int
	// lastTurn is when each page was last turned to.
	lastTurn map[int]int
}

func (h *history) turn(page int, _ time.Duration) {
	if h.lastTurn == nil {
		h.lastTurn = map[int]int{}
	}
	h.turns++
	h.lastTurn[page] = h.turns
}

func (*history) miss(s scene) span        { return span{s.current, s.current} }
func (*history) ahead(scene) (span, bool) { return span{}, false }

func (h *history) surplus(s scene, held []int, _ span) []int {
	maps.DeleteFunc(h.lastTurn, func(page, _ int) bool {
		_, isHeld := slices.BinarySearch(held, page)
		return !isHeld && page != s.current && !s.has(page)
	})
	held = slices.Clone(held)
	slices.SortStableFunc(held, func(a, b int) int { return cmp.Compare(h.lastTurn[a], h.lastTurn[b]) })
	return held[:max(0, len(held)-h.cachePages-1)]
}
