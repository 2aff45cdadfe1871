package pages

import (
	"math/bits"
	"time"
)

const (
	// maxStride is the longest step that still counts as reading on.
	maxStride = 3
	// firstBlock is the most pages in a request until the reader has shown a habit.
	firstBlock = 8
	maxBlock   = 64
	maxReach   = 192
	// scatteredJumps in a row are taken for reading at random, where fetching ahead is waste.
	scatteredJumps = 3
	// maxIdle keeps one coffee break from hiding a quick pace.
	maxIdle = 5 * time.Second
)

// adaptive stays two round trips ahead of the reader, in the reader's direction.
type adaptive struct {
	current, direction int
	// run is the pages passed in one direction, and jumps the turns in a row that were not part of a run.
	run, jumps int
	// pace is the time for a page, or 0 until it is known.
	pace time.Duration
}

func (a *adaptive) turn(page int, idle time.Duration) {
	step, first := page-a.current, a.current == 0
	stride := max(step, -step)
	switch a.current = page; {
	case stride == 0:
		return
	case first || stride > maxStride:
		a.run, a.jumps, a.direction = 0, a.jumps+1, 1
		return
	case step*a.direction < 0:
		a.run, a.direction = 0, -a.direction
	}
	a.run, a.jumps = a.run+stride, 0
	pace := max(min(idle, maxIdle)/time.Duration(stride), time.Microsecond)
	switch {
	case a.pace == 0:
		a.pace = pace
	case pace < a.pace: // to be late costs a wait, and to be early only a few pages
		a.pace = (a.pace + 3*pace) / 4
	default:
		a.pace = (3*a.pace + pace) / 4
	}
}

// lead is how many pages the reader passes during a fetch.
func (a *adaptive) lead(latency time.Duration) int {
	if a.pace == 0 || latency == 0 {
		return firstBlock / 2
	}
	return int(min(latency/a.pace+1, maxReach))
}

// block is the aligned pages around one that is missing. It is a power of two, and leaves out pages that are had.
func (a *adaptive) block(s scene, page int) span {
	size := min(1<<bits.Len(uint(2*a.lead(s.latency)-1)), max(firstBlock, 1<<bits.Len(uint(a.run/8))), maxBlock)
	for ; size > 1; size /= 2 {
		block, had := aligned(page, size), 0
		for p := block.first; p <= block.last; p++ {
			if p != page && s.has(p) {
				had++
			}
		}
		if had == 0 {
			return block
		}
	}
	return span{page, page}
}

func (a *adaptive) miss(s scene) span {
	if a.jumps >= scatteredJumps {
		return span{s.current, s.current}
	}
	return a.block(s, s.current)
}

func (a *adaptive) ahead(s scene) (span, bool) {
	// The reach grows with the run, so what is fetched in vain stays well under what was read.
	direction, reach := a.direction, min(2*a.lead(s.latency)+2, firstBlock+a.run/4, maxReach)
	if a.run == 0 {
		if reach = 1; s.waiting || a.jumps >= scatteredJumps {
			return span{}, false
		}
		if s.current == s.last {
			direction = -1
		}
	}
	ahead := s.run(direction, reach)
	next := s.current + direction*(ahead+1)
	if ahead == reach || next < 1 || next > s.last {
		return span{}, false
	}
	return a.block(s, next), true
}
