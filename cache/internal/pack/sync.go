package pack

import "errors"

// needsSync takes over the caller's use of h.
func (s *Store) needsSync(h *handle) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.unsynced[h.id] != nil {
		s.handles.release(h)
		return
	}
	s.unsynced[h.id] = h
}

// Unsynced is the number of packs that hold data which a power cut could take.
func (s *Store) Unsynced() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.unsynced)
}

// Adopt makes the next Sync cover a pack that an earlier process wrote.
func (s *Store) Adopt(id ID) error {
	h, err := s.handles.acquire(id)
	if err != nil {
		return err
	}
	s.needsSync(h)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.unnamed = true
	return nil
}

// Sync makes all chunks that Put and Move have returned durable. Calls must not overlap.
func (s *Store) Sync() error {
	s.mu.Lock()
	unsynced, unnamed := s.unsynced, s.unnamed
	s.unsynced, s.unnamed = map[ID]*handle{}, false
	s.mu.Unlock()
	var err error
	for _, h := range unsynced {
		err = errors.Join(err, h.file.Sync())
		s.handles.release(h)
	}
	if unnamed {
		err = errors.Join(err, s.folder.SyncDir(s.dir))
	}
	return err
}
