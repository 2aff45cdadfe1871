package pages

import (
	"slices"
	"time"
)

const forwardMissPages = 5

// forward keeps a window of pages, and slides it ahead of the reader.
type forward struct{ cachePages, threshold int }

func (forward) turn(int, time.Duration) {}

func (forward) miss(s scene) span { return aligned(s.current, forwardMissPages) }

// ahead takes a count that divides the rightmost page, so that one request by page number gives them all.
func (f forward) ahead(s scene) (span, bool) {
	ahead := s.run(1, f.cachePages)
	rightmost := s.current + ahead
	if s.waiting || ahead > f.threshold || rightmost >= s.last {
		return span{}, false
	}
	for n := f.cachePages - ahead; n > 0; n-- {
		if rightmost%n == 0 {
			return span{rightmost + 1, rightmost + n}, true
		}
	}
	return span{}, false
}

func (f forward) surplus(s scene, held []int, missed span) (drop []int) {
	held = slices.DeleteFunc(slices.Clone(held), func(page int) bool {
		outside := missed.has(s.current) && !missed.has(page)
		if outside {
			drop = append(drop, page)
		}
		return outside
	})
	for len(held) > f.cachePages+1 {
		// What lies beyond the window's reach came for a reader who has since left.
		if last := held[len(held)-1]; last > s.current+f.cachePages || held[0] >= s.current {
			drop, held = append(drop, last), held[:len(held)-1]
		} else {
			drop, held = append(drop, held[0]), held[1:]
		}
	}
	return drop
}
