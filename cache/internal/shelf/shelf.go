// Package shelf keeps data that can be fetched again: items, each whole or gone.
//
// Items lie in packs of their own, which are never uploaded, and are evicted
// block by block like any clean data. Nothing counts references: a sweep
// drops the items that have lost a block, and the blocks that no item uses.
package shelf

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/larderfs/larder/cache/internal/codec"
	"github.com/larderfs/larder/cache/internal/disk"
	"github.com/larderfs/larder/cache/internal/index"
	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/cache/internal/space"
	"github.com/larderfs/larder/cache/internal/tier"
)

// Dir is the folder of the shelves' packs in the cache folder.
const Dir = "shelves"

// ErrNotKept means that an item was never stored, or was evicted or damaged.
var ErrNotKept = errors.New("it is not in the cache")

// Parts are what a [Store] is built on.
type Parts struct {
	Index  *index.Index
	Packs  *pack.Store
	Tiers  *tier.Chain
	Ledger *space.Ledger
	// TakeRoom takes room from the ledger, by evicting if need be, or fails.
	TakeRoom func(bytes int64) error
}

// Store is all shelves. It is safe for concurrent use.
type Store struct {
	Parts
	// garbage is about the bytes that were deleted or evicted since the last sweep.
	garbage atomic.Int64
	// pinsKnown is false until the first sweep, and after an item has lost its pin.
	pinsKnown atomic.Bool
	// pinsCounted is false until a sweep or [Store.CountPins] has brought the two sizes up to date.
	pinsCounted             atomic.Bool
	pinnedBytes, shownBytes atomic.Int64

	syncing sync.Mutex

	// mu is held while blocks are dropped, and while an item is checked and held.
	// It is taken before the index, and never held while taking room.
	mu     sync.Mutex
	holds  map[*hold]bool
	pinned pinSet
	// hidden are the prefixes of the keys whose pins no user has asked for.
	hidden map[string]bool
}

// hold keeps the blocks of an item that is being read or written.
type hold struct{ ranges []pack.Range }

// New returns a store that has yet to be swept.
func New(parts Parts) *Store {
	return &Store{Parts: parts, holds: map[*hold]bool{}, pinned: newPinSet(), hidden: map[string]bool{}}
}

// Sync makes the content of all items durable. Their records are the index's.
func (s *Store) Sync() error {
	s.syncing.Lock()
	defer s.syncing.Unlock()
	return s.Packs.Sync()
}

func (s *Store) release(h *hold) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.holds, h)
}

func (s *Store) isWhole(e entry) bool {
	for _, r := range e.allRanges() {
		if !s.Packs.Holds(r) {
			return false
		}
	}
	return true
}

func getEntry(tx *index.Tx, key string) (entry, error) {
	value, err := tx.Get(key)
	if err != nil {
		return entry{}, err
	}
	if value == nil {
		return entry{}, ErrNotKept
	}
	return decodeEntry(value)
}

// Open returns the item under a key of the index. With use, that makes it the last to be evicted.
func (s *Store) Open(key string, use bool) (*Reader, error) {
	r := &Reader{store: s, key: key}
	s.mu.Lock()
	err := s.Index.View(func(tx *index.Tx) (err error) {
		r.entry, err = getEntry(tx, key)
		return err
	})
	if err == nil && !s.isWhole(r.entry) {
		err = ErrNotKept
	}
	if err == nil {
		r.hold.ranges = r.entry.allRanges()
		s.holds[&r.hold] = true
	}
	s.mu.Unlock()
	if err != nil {
		return nil, err
	}
	for i := 0; use && i < len(r.hold.ranges); i++ {
		s.Packs.Use(r.hold.ranges[i], false)
	}
	plain := make([]byte, r.entry.label.Length)
	if err = s.Tiers.Read(context.Background(), &r.entry.label, 0, plain, false); err == nil {
		r.label, err = decodeLabel(plain)
	}
	if err != nil {
		r.Close()
		return nil, r.dropIfDamaged(err)
	}
	return r, nil
}

// Keys visits the keys with a prefix, in steps that do not hold up changes.
func (s *Store) Keys(prefix string, visit func(key string) (more bool, err error)) error {
	return s.each(prefix, func(key string, _ []byte) (bool, error) { return visit(key) })
}

func (s *Store) each(prefix string, visit func(key string, value []byte) (more bool, err error)) error {
	const step = 256
	for from := prefix; ; {
		var batch []index.Change
		err := s.Index.View(func(tx *index.Tx) error {
			return tx.Scan(prefix, from, func(key string, value []byte) bool {
				batch = append(batch, index.Change{Key: key, Value: value})
				return len(batch) < step
			})
		})
		if err != nil {
			return err
		}
		for _, record := range batch {
			if more, err := visit(record.Key, record.Value); !more || err != nil {
				return err
			}
		}
		if len(batch) < step {
			return nil
		}
		from = index.After(batch[step-1].Key)
	}
}

// Delete removes an item, if there is one. Its readers go on.
func (s *Store) Delete(key string) error { return s.deleteIf(key, func(entry) bool { return true }) }

func (s *Store) deleteIf(key string, matches func(entry) bool) error {
	return s.Index.Update(space.Upkeep, func(tx *index.Tx) error {
		old, err := getEntry(tx, key)
		if errors.Is(err, ErrNotKept) || (err == nil && !matches(old)) {
			return nil
		}
		tx.Delete(key)
		tx.OnCommit(func() { s.retire(old) })
		return err
	})
}

func (s *Store) retire(old entry) {
	s.garbage.Add(old.storedSize())
	if old.pinned {
		s.doubtPins()
	}
}

// put stores what next makes of the present entry, which is nil if there is none. The caller holds its blocks.
func (s *Store) put(key string, next func(old *entry) (entry, error)) error {
	var stored entry
	change := func(tx *index.Tx) error {
		var old *entry
		found, err := getEntry(tx, key)
		if err == nil {
			old = &found
		} else if !errors.Is(err, ErrNotKept) {
			return err
		}
		if stored, err = next(old); err == nil {
			tx.Put(key, stored.encode(), index.Scattered)
		}
		return err
	}
	for {
		err := s.Index.Update(space.Growth, change)
		if noRoom, ok := errors.AsType[*index.NoRoomError](err); ok {
			if err = s.TakeRoom(noRoom.Need); err == nil {
				s.Ledger.Add(-noRoom.Need)
				continue
			}
		}
		if err == nil && stored.pinned {
			s.mu.Lock()
			s.addPin(s.pinned, key, stored)
			s.setPins(s.pinned)
			s.mu.Unlock()
		}
		return plainly(err)
	}
}

// SetPinned keeps an item from being evicted, or lets it go again. Whatever replaces it keeps its pin.
func (s *Store) SetPinned(key string, pinned bool) error {
	return s.amend(key, func(r *Reader) error {
		if r.entry.pinned == pinned {
			return nil
		}
		err := s.put(key, func(old *entry) (entry, error) {
			if !r.isStill(old) {
				return entry{}, errReplaced
			}
			old.pinned = pinned
			return *old, nil
		})
		if !pinned {
			s.doubtPins()
		}
		return err
	})
}

// SetNote replaces an item's note, and leaves its content.
func (s *Store) SetNote(key string, note []byte) error {
	return s.amend(key, func(r *Reader) error {
		w := s.Create(key, r.label.name)
		defer w.Discard()
		noted, err := w.writeLabel(label{name: r.label.name, note: note, chunks: r.label.chunks})
		if err != nil {
			return err
		}
		s.garbage.Add(r.entry.label.StoredSize())
		return s.put(key, func(old *entry) (entry, error) {
			if !r.isStill(old) {
				return entry{}, errReplaced
			}
			old.label = noted
			return *old, nil
		})
	})
}

var errReplaced = errors.New("the item was replaced meanwhile")

func (s *Store) amend(key string, change func(*Reader) error) error {
	for {
		r, err := s.Open(key, false)
		if err != nil {
			return err
		}
		err = change(r)
		if r.Close(); !errors.Is(err, errReplaced) {
			return err
		}
	}
}

// plainly gives the everyday reasons for not storing an item their POSIX names.
func plainly(err error) error {
	switch {
	case errors.Is(err, disk.ErrFull):
		return syscall.ENOSPC
	case errors.Is(err, index.ErrReadOnly), errors.Is(err, codec.ErrDamaged): // a damaged index takes no changes
		return syscall.EROFS
	}
	return err
}
