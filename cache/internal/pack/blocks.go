package pack

import (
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
		p.blocks[i].held, p.blocks[i].used = true, s.clock.Add(1)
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
			p.blocks[i].used, p.blocks[i].hot = s.clock.Add(1), p.blocks[i].hot || hot
		}
	}
}

// Describe returns false for a pack that has no file here.
func (s *Store) Describe(id ID) (Info, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if p := s.packs[id]; p != nil {
		return s.info(p), true
	}
	return Info{}, false
}

// Borrow keeps a pack from being evicted until [Store.Settle] and a later [Store.MarkClean]. It fails if there is no file.
func (s *Store) Borrow(id ID) bool {
	s.fileMu.Lock()
	defer s.fileMu.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	p := s.packs[id]
	if p != nil {
		p.clean = false
		p.pending++
		p.borrowed++
	}
	return p != nil
}

// Keep undoes [Store.MarkClean].
func (s *Store) Keep(id ID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if p := s.packs[id]; p != nil {
		p.clean = false
		p.borrowed++
	}
}

// MarkClean lets a finished pack be evicted: a durable record says that a commit names it.
// It does nothing if the pack has been borrowed since it was described.
func (s *Store) MarkClean(seen Info) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if p := s.packs[seen.ID]; p != nil && p.borrowed == seen.borrowed {
		p.clean = true
	}
}
