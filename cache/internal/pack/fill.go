package pack

import "errors"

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
