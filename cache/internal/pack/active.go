package pack

import (
	"crypto/rand"
	"errors"

	"github.com/larderfs/larder/cache/internal/buffer"
)

// allocate hands out a range that is never handed out again, even if writing it fails.
func (s *Store) allocate(size, paid int64) (h *handle, p *state, offset int64, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.active == nil || s.active.size+size > s.packSize {
		var id ID
		rand.Read(id[:])
		if err := s.folder.MakeDir(s.dir); err != nil {
			return nil, nil, 0, err
		}
		if h, err = s.handles.create(id); err != nil {
			return nil, nil, 0, err
		}
		s.active, s.unnamed = s.add(id), true
		s.started++
	} else if h, err = s.handles.acquire(s.active.id); err != nil {
		s.active = nil
		return nil, nil, 0, err
	}
	p, offset = s.active, s.active.size
	s.hold(p, Range{p.id, offset, offset + size})
	s.recount(p, paid)
	p.pending++
	p.writes.Add(1)
	return h, p, offset, nil
}

// Started counts the packs that were begun.
func (s *Store) Started() uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.started
}

// Settle says that a chunk from Put or Move is in the index now, or never will be.
func (s *Store) Settle(c Chunk) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if p := s.packs[c.Pack]; p != nil {
		p.pending = max(p.pending-1, 0) // a borrowed pack may have been removed and fetched again
	}
}

// Finish ends appending to a pack, and says whether all its chunks are settled.
func (s *Store) Finish(id ID) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	p := s.packs[id]
	if p == s.active {
		s.active = nil
	}
	return p != nil && p.pending == 0
}

// FinishActive makes the next chunk begin a new pack.
func (s *Store) FinishActive() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.active = nil
}

// Content returns all of a finished pack, once its last writes are done. The
// caller releases it. Whatever is missing from the file becomes zeros.
func (s *Store) Content(id ID, atLeast int64) (*buffer.Buffer, error) {
	s.mu.Lock()
	p := s.packs[id]
	if p != nil {
		atLeast = max(atLeast, p.size)
	}
	s.mu.Unlock()
	if p != nil {
		p.writes.Wait()
	}
	content := buffer.Get(int(atLeast))
	err := s.ReadAt(id, content.B, 0)
	if errors.Is(err, errMissingFile) {
		clear(content.B)
	}
	return content, err
}
