package shelf

import (
	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/cache/internal/record"
)

// Evictable is about the room that eviction can free. It may free some itself.
func (s *Store) Evictable() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.pinsKnown.Load() {
		_ = s.sweep() // without it, this is a rougher guess
	}
	return max(0, s.Packs.Footprint()-s.kept().Size())
}

// kept returns the blocks that are pinned or held. It needs mu.
func (s *Store) kept() pack.Blocks {
	kept := pack.Blocks{}
	for _, r := range s.pinned.all.Ranges() {
		kept.Add(r)
	}
	s.addHeld(kept)
	return kept
}

func (s *Store) addHeld(blocks pack.Blocks) {
	for h := range s.holds {
		for _, r := range h.ranges {
			blocks.Add(r)
		}
	}
}

// Evict frees at least bytes if it can, unless nothing here is as old as age. It returns how much it freed.
func (s *Store) Evict(bytes int64, age uint32) (int64, error) {
	if s.Packs.Footprint() == 0 {
		return 0, nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.pinsKnown.Load() {
		before := s.Packs.Footprint()
		if err := s.sweep(); err != nil || s.Packs.Footprint() < before {
			return max(0, before-s.Packs.Footprint()), err
		}
	}
	s.releasePacks(s.kept())
	if s.Packs.OldestAge() == 0 && age == 0 {
		s.Packs.FinishActive()
		s.releasePacks(s.kept())
	}
	if s.Packs.OldestAge() < age {
		return 0, nil
	}
	freed, err := s.Packs.Evict(bytes)
	s.garbage.Add(freed)
	return freed, err
}

// releasePacks lets all blocks of finished packs go, but for some. It needs mu.
func (s *Store) releasePacks(but pack.Blocks) {
	_ = s.Packs.Repin(func() (pack.Blocks, bool, error) { return but, true, nil }) // only this function could fail
	for _, p := range s.Packs.List() {
		if !p.Clean && !p.Active && !p.Pending {
			s.Packs.MarkClean(p)
		}
	}
}

// Tidy sweeps if that is worth its cost.
func (s *Store) Tidy() error {
	if s.pinsKnown.Load() && s.garbage.Load() <= s.Packs.Footprint()/16 {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.sweep()
}

// Reclaim gives back all room that no item needs.
func (s *Store) Reclaim() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.pinsKnown.Load() && s.garbage.Load() == 0 {
		return nil
	}
	s.Packs.FinishActive()
	return s.sweep()
}

// sweep needs mu. A writer's blocks are held until its record is stored, so none is missed.
func (s *Store) sweep() error {
	s.pinsKnown.Store(true)
	s.pinsCounted.Store(true)
	garbage := s.garbage.Load()
	live, pinned := pack.Blocks{}, newPinSet()
	err := s.each(record.ShelfTable, func(key string, value []byte) (bool, error) {
		e, err := decodeEntry(value)
		if err != nil {
			return false, err
		}
		if !s.isWhole(e) {
			// On a full disk it stays, and is never opened.
			failure := s.deleteIf(key, func(now entry) bool { return now.label.Sum == e.label.Sum })
			if failure == nil {
				garbage += e.storedSize()
			}
			return true, nil
		}
		for _, r := range e.allRanges() {
			live.Add(r)
		}
		if e.pinned {
			s.addPin(pinned, key, e)
		}
		return true, nil
	})
	if err != nil {
		s.doubtPins()
		return err
	}
	s.setPins(pinned)
	if s.garbage.Add(-garbage) < 0 {
		s.garbage.Store(0)
	}
	s.addHeld(live)
	s.releasePacks(live)
	_, err = s.Packs.Evict(s.Packs.Footprint())
	return err
}
