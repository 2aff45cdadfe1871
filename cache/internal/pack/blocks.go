package pack

import (
	"errors"
	"sort"

	"github.com/larderfs/larder/cache/internal/disk"
)

// BlockSize is the unit in which a pack that is on the remote is fetched and evicted.
const BlockSize = 64 << 10

type block struct {
	// used is the store's clock at its last use. Only ages are compared, so it may wrap.
	used uint32
	held bool
	// hot blocks belong to files that are used again and again, and outlast a scan.
	hot bool
}

// Range is some bytes of a pack.
type Range struct {
	Pack       ID
	Start, End int64
}

// Blocks returns the blocks from first up to end that the range touches.
func (r Range) Blocks() (first, end int) {
	return int(r.Start / BlockSize), int((r.End + BlockSize - 1) / BlockSize)
}

// grow makes room in the list of blocks for a file of this size.
func (p *state) grow(size int64) {
	for p.size = max(p.size, size); int64(len(p.blocks))*BlockSize < p.size; {
		p.blocks = append(p.blocks, block{})
	}
}

// hold marks a range's blocks as present and just used. It needs mu.
func (s *Store) hold(p *state, r Range) {
	p.grow(r.End)
	for i, end := r.Blocks(); i < end; i++ {
		s.clock++
		p.blocks[i].held, p.blocks[i].used = true, s.clock
	}
}

// recount brings the ledger up to date with a pack. It takes over paid bytes
// that the ledger counts already, in the same step: counted twice for a
// moment, they could make another writer's flush fail.
func (s *Store) recount(p *state, paid int64) {
	var held int64
	for i, b := range p.blocks {
		if b.held {
			held += min(BlockSize, p.size-int64(i)*BlockSize)
		}
	}
	growth := disk.Footprint(s.folder, held) - p.footprint
	p.footprint, s.footprint = p.footprint+growth, s.footprint+growth
	s.ledger.Add(growth - paid)
}

// findHoles learns which blocks of a sparse file are present.
func (s *Store) findHoles(p *state) error {
	h, err := s.handles.acquire(p.id)
	if err != nil {
		return err
	}
	defer s.handles.release(h)
	var data int64 = -1
	for i := range p.blocks {
		start := int64(i) * BlockSize
		if data < start {
			if data, err = h.file.NextData(start); err != nil {
				return err
			}
		}
		p.blocks[i].held = data < start+BlockSize
	}
	return nil
}

func (p *state) holds(i int) bool { return p != nil && i < len(p.blocks) && p.blocks[i].held }

// Held counts the blocks that a range touches, and those of them that are present.
func (s *Store) Held(r Range) (held, all int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	p := s.packs[r.Pack]
	for i, end := r.Blocks(); i < end; i++ {
		if all++; p.holds(i) && min(r.End, int64(i+1)*BlockSize) <= p.size {
			held++
		}
	}
	return held, all
}

// Holds says whether all of a range is present.
func (s *Store) Holds(r Range) bool {
	held, all := s.Held(r)
	return held == all
}

// Use marks a range's blocks as just used, and with hot as worth keeping through a scan.
func (s *Store) Use(r Range, hot bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	p := s.packs[r.Pack]
	for i, end := r.Blocks(); i < end; i++ {
		if p.holds(i) {
			s.clock++
			p.blocks[i].used, p.blocks[i].hot = s.clock, p.blocks[i].hot || hot
		}
	}
}

// MarkClean lets a finished pack be evicted: a durable record says that a commit names it.
func (s *Store) MarkClean(id ID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if p := s.packs[id]; p != nil {
		p.clean = true
	}
}

// Fill keeps whole blocks that came from the remote, and pays for them from *held.
func (s *Store) Fill(id ID, offset int64, data []byte, held *int64) error {
	s.fileMu.Lock()
	defer s.fileMu.Unlock()
	h, p, err := s.openForFill(id)
	if err != nil {
		return err
	}
	defer s.handles.release(h)
	r := Range{id, offset, offset + int64(len(data))}
	for i, end := r.Blocks(); i < end; {
		// A block that is here already may be the better copy.
		run := Range{id, int64(i) * BlockSize, int64(i) * BlockSize}
		for ; i < end && !s.Holds(Range{id, run.End, min(run.End+BlockSize, r.End)}); i++ {
			run.End = min(run.End+BlockSize, r.End)
		}
		if run.End == run.Start {
			i++
			continue
		}
		// After a failure the blocks count as present: they take room, and are mended when read.
		_, err = h.file.WriteAt(data[run.Start-offset:run.End-offset], run.Start)
		paid := min(*held, run.End-run.Start)
		*held -= paid
		s.mu.Lock()
		s.hold(p, run)
		s.recount(p, paid)
		clean := p.clean
		s.mu.Unlock()
		if err != nil && clean {
			return errors.Join(err, s.punch(p, []Range{run}))
		} else if err != nil {
			return err
		}
	}
	return nil
}

// openForFill needs fileMu.
func (s *Store) openForFill(id ID) (*handle, *state, error) {
	s.mu.Lock()
	p := s.packs[id]
	s.mu.Unlock()
	if p != nil {
		h, err := s.handles.acquire(id)
		if !errors.Is(err, errMissingFile) {
			return h, p, err
		}
		s.drop(id)
	}
	if err := s.folder.MakeDir(Dir); err != nil {
		return nil, nil, err
	}
	h, err := s.handles.create(id)
	if err != nil {
		return nil, nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	p = s.add(id)
	p.clean = true // the remote has all that this file will ever hold
	return h, p, nil
}

// Mend overwrites present bytes with their verified copy from the remote.
func (s *Store) Mend(r Range, sealed []byte) error {
	s.fileMu.Lock()
	defer s.fileMu.Unlock()
	if !s.Holds(r) {
		return nil
	}
	h, err := s.handles.acquire(r.Pack)
	if errors.Is(err, errMissingFile) {
		s.drop(r.Pack)
		return nil
	} else if err != nil {
		return err
	}
	defer s.handles.release(h)
	_, err = h.file.WriteAt(sealed, r.Start)
	return err
}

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
	for _, p := range s.packs {
		if !p.clean {
			continue
		}
		pinned := s.pins.now[p.id]
		for i, b := range p.blocks {
			if b.held && b.hot == hot && s.clock-b.used >= age && !pinned.has(i) {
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
	var oldest uint32
	s.eachEvictable(hot, 0, func(p *state, i int) { oldest = max(oldest, s.clock-p.blocks[i].used) })
	return uint32(sort.Search(int(oldest), func(age int) bool { return s.evictable(hot, uint32(age)+1) < bytes }))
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
