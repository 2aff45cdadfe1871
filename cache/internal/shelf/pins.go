package shelf

import (
	"strings"

	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/cache/internal/record"
)

// pinSet is the blocks of all pinned items, and of those that are not hidden.
type pinSet struct{ all, shown pack.Blocks }

func newPinSet() pinSet { return pinSet{pack.Blocks{}, pack.Blocks{}} }

// Pinned is the room that pinned items take.
func (s *Store) Pinned() int64 { return s.pinnedBytes.Load() }

// ShownPinned is Pinned without the items of [Store.HidePins].
func (s *Store) ShownPinned() int64 { return s.shownBytes.Load() }

// HidePins says that no user has asked for the pins of the keys with a prefix. It is not stored.
func (s *Store) HidePins(prefix string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.hidden[prefix] = true
	s.pinsCounted.Store(false)
}

// CountPins brings Pinned and ShownPinned up to date. Unlike a sweep, it changes nothing on disk.
func (s *Store) CountPins() error {
	if s.pinsCounted.Load() {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.pinsCounted.Swap(true) {
		return nil
	}
	pinned := newPinSet()
	err := s.each(record.ShelfTable, func(key string, value []byte) (bool, error) {
		e, err := decodeEntry(value)
		if err == nil && e.pinned && s.isWhole(e) {
			s.addPin(pinned, key, e)
		}
		return true, err
	})
	if err != nil {
		s.pinsCounted.Store(false)
		return err
	}
	s.setPins(pinned)
	return nil
}

// doubtPins is told that an item may have lost its pin.
func (s *Store) doubtPins() {
	s.pinsKnown.Store(false)
	s.pinsCounted.Store(false)
}

// addPin needs mu.
func (s *Store) addPin(to pinSet, key string, e entry) {
	shown := true
	for prefix := range s.hidden {
		shown = shown && !strings.HasPrefix(key, prefix)
	}
	for _, r := range e.allRanges() {
		if to.all.Add(r); shown {
			to.shown.Add(r)
		}
	}
}

// setPins needs mu.
func (s *Store) setPins(pinned pinSet) {
	s.pinned = pinned
	s.pinnedBytes.Store(pinned.all.Size())
	s.shownBytes.Store(pinned.shown.Size())
}
