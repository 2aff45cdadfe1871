package pack

// blockSet is some blocks of one pack.
type blockSet []bool

func (b blockSet) has(i int) bool { return i < len(b) && b[i] }

// Blocks is a set of blocks in any packs.
type Blocks map[ID]blockSet

// Add adds the blocks that a range touches.
func (bs Blocks) Add(r Range) {
	first, end := r.Blocks()
	set := bs[r.Pack]
	if len(set) < end {
		set = append(set, make(blockSet, end-len(set))...)
	}
	for i := first; i < end; i++ {
		set[i] = true
	}
	bs[r.Pack] = set
}

// Ranges lists the set, with neighbours joined.
func (bs Blocks) Ranges() (all []Range) {
	for id, set := range bs {
		var ranges []Range
		for i, in := range set {
			if in {
				ranges = appendBlock(ranges, id, i)
			}
		}
		all = append(all, ranges...)
	}
	return all
}

// Size is the most room that the blocks take.
func (bs Blocks) Size() (bytes int64) {
	for _, r := range bs.Ranges() {
		bytes += r.End - r.Start
	}
	return bytes
}

// pins are the blocks that eviction leaves, present or not.
type pins struct {
	now Blocks
	// next gathers what is pinned while the whole set is being worked out anew.
	next Blocks
}

func (p *pins) add(r Range) {
	if p.now.Add(r); p.next != nil {
		p.next.Add(r)
	}
}

// Pin keeps a range from being evicted.
func (s *Store) Pin(r Range) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pins.add(r)
}

// MovePin pins a chunk's new place if its old one is pinned.
func (s *Store) MovePin(from, to Range) {
	s.mu.Lock()
	defer s.mu.Unlock()
	first, end := from.Blocks()
	if set := s.pins.now[from.Pack]; set.has(first) && set.has(end-1) {
		s.pins.add(to)
	}
}

// Repin replaces all pins by what find returns, and those added meanwhile. If it may have
// missed some, the old pins stay too. Calls must not overlap.
func (s *Store) Repin(find func() (found Blocks, complete bool, err error)) error {
	s.mu.Lock()
	s.pins.next = Blocks{}
	s.mu.Unlock()
	found, complete, err := find()
	s.mu.Lock()
	defer s.mu.Unlock()
	if !complete {
		s.pins.next = s.pins.now
	}
	if err == nil {
		for _, r := range s.pins.next.Ranges() {
			found.Add(r)
		}
		s.pins.now = found
	}
	s.pins.next = nil
	return err
}

// Kept is the room that eviction cannot free: packs that are not clean, and pinned blocks.
func (s *Store) Kept() (unclean, pinned int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, p := range s.packs {
		if !p.clean {
			unclean += p.footprint
			continue
		}
		for i, in := range s.pins.now[p.id] {
			if in && p.holds(i) {
				pinned += min(BlockSize, p.size-int64(i)*BlockSize)
			}
		}
	}
	return unclean, pinned
}
