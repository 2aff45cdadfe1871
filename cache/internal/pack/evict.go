package pack

import (
	"errors"
	"sort"
)

// Evict frees at least bytes, if it can, by dropping the least recently used
// blocks that are clean and not pinned. It returns how much it freed.
func (s *Store) Evict(bytes int64) (int64, error) {
	s.fileMu.Lock()
	defer s.fileMu.Unlock()
	before := s.Footprint()
	s.mu.Lock()
	const hotShare = 0.8 // so that what was hot long ago cannot keep new data out
	hot, cold := s.evictable(true, 0), s.evictable(false, 0)
	if cool := max(hot-int64(hotShare*float64(hot+cold)), bytes-cold); cool > 0 {
		s.eachEvictable(true, s.ageFor(true, cool), func(p *state, i int) { p.blocks[i].hot = false })
	}
	victims := map[*state][]Range{}
	var freed int64
	s.eachEvictable(false, s.ageFor(false, bytes), func(p *state, i int) {
		victims[p] = appendBlock(victims[p], p.id, i)
		freed += BlockSize
	})
	s.mu.Unlock()
	var err error
	for p, ranges := range victims {
		err = errors.Join(err, s.punch(p, ranges))
	}
	if err != nil {
		freed = max(0, before-s.Footprint())
	}
	return freed, err
}

func appendBlock(ranges []Range, id ID, i int) []Range {
	start := int64(i) * BlockSize
	if last := len(ranges) - 1; last >= 0 && ranges[last].End == start {
		ranges[last].End += BlockSize
		return ranges
	}
	return append(ranges, Range{id, start, start + BlockSize})
}

// eachEvictable visits the hot or the cold blocks that may go and have at least an age. It needs mu.
func (s *Store) eachEvictable(hot bool, age uint32, visit func(*state, int)) {
	now := s.clock.Load()
	for _, p := range s.packs {
		if !p.clean {
			continue
		}
		pinned := s.pins.now[p.id]
		for i, b := range p.blocks {
			if b.held && b.hot == hot && now-b.used >= age && !pinned.has(i) {
				visit(p, i)
			}
		}
	}
}

func (s *Store) evictable(hot bool, age uint32) (bytes int64) {
	s.eachEvictable(hot, age, func(p *state, i int) { bytes += min(BlockSize, p.size-int64(i)*BlockSize) })
	return bytes
}

// ageFor finds the greatest age from which on the blocks add up to bytes. A search needs no list of them all.
func (s *Store) ageFor(hot bool, bytes int64) uint32 {
	return uint32(sort.Search(int(s.oldest(hot)), func(age int) bool { return s.evictable(hot, uint32(age)+1) < bytes }))
}

func (s *Store) oldest(hot bool) (age uint32) {
	now := s.clock.Load()
	s.eachEvictable(hot, 0, func(p *state, i int) { age = max(age, now-p.blocks[i].used) })
	return age
}

// OldestAge is that of the block which would be evicted first, or 0 if only hot ones or none can be.
func (s *Store) OldestAge() uint32 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.oldest(false)
}

// Drop evicts the blocks that a range touches, as far as they are clean and not pinned.
func (s *Store) Drop(r Range) error {
	s.fileMu.Lock()
	defer s.fileMu.Unlock()
	var ranges []Range
	s.mu.Lock()
	p := s.packs[r.Pack]
	for i, end := r.Blocks(); i < end; i++ {
		if p.holds(i) && p.clean && !s.pins.now[p.id].has(i) {
			ranges = appendBlock(ranges, p.id, i)
		}
	}
	s.mu.Unlock()
	if ranges == nil {
		return nil
	}
	return s.punch(p, ranges)
}

// punch takes whole blocks out of a clean pack's file, and removes it with its last. It needs fileMu.
func (s *Store) punch(p *state, ranges []Range) error {
	s.mu.Lock()
	held, pinned := 0, s.pins.now[p.id] != nil
	for i := range p.blocks {
		if p.holds(i) {
			held++
		}
	}
	s.mu.Unlock()
	for _, r := range ranges {
		first, end := r.Blocks()
		held -= end - first
	}
	if held == 0 {
		return s.remove(p.id)
	}
	h, err := s.handles.acquire(p.id)
	if errors.Is(err, errMissingFile) {
		return s.remove(p.id)
	} else if err != nil {
		return err
	}
	defer s.handles.release(h)
	for _, r := range ranges {
		if err := h.file.Punch(r.Start, r.End-r.Start); err != nil && !pinned {
			return s.remove(p.id) // a disk without holes evicts whole packs
		} else if err != nil {
			return err
		}
		s.mu.Lock()
		for i, end := r.Blocks(); i < end; i++ {
			p.blocks[i] = block{}
		}
		s.recount(p, 0)
		s.mu.Unlock()
	}
	return nil
}
