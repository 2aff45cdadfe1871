package pack

import (
	"encoding/hex"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/larderfs/larder/cache/internal/disk"
	"github.com/larderfs/larder/cache/internal/space"
	"github.com/larderfs/larder/crypto"
)

// Dir is the packs' folder in the cache folder.
const Dir = "packs"

// Store is the packs on the local disk, and counts their files in the ledger.
// Whoever adds a chunk must hold room for it, which the pack takes over by
// lowering *held. It is safe for concurrent use.
type Store struct {
	folder   disk.Folder
	ledger   *space.Ledger
	packSize int64
	handles  *handles
	removals atomic.Uint64

	mu        sync.Mutex
	packs     map[ID]*state
	active    *state // the one that chunks are appended to, or nil
	footprint int64
	unsynced  map[ID]*handle // kept open, so that syncing needs no descriptor
	unnamed   bool           // the folder has names that are not durable yet
}

type state struct {
	id   ID
	size int64
	// pending counts the chunks that are written but not yet in the index.
	pending int
}

// Info describes a pack's file.
type Info struct {
	ID   ID
	Size int64
	// Active and Pending packs may still gain references.
	Active, Pending bool
}

func fileName(id ID) string { return Dir + "/" + id.String() }

// Open lists the packs. None of them is ever appended to.
func Open(folder disk.Folder, key *crypto.MasterKey, ledger *space.Ledger, packSize int64) (*Store, error) {
	entries, err := folder.List(Dir)
	if err != nil && !errors.Is(err, disk.ErrMissing) {
		return nil, err
	}
	s := &Store{
		folder: folder, ledger: ledger, packSize: packSize, handles: newHandles(folder, key),
		packs: map[ID]*state{}, unsynced: map[ID]*handle{},
	}
	for _, e := range entries {
		if raw, err := hex.DecodeString(e.Name); err == nil && len(raw) == len(ID{}) && ID(raw).String() == e.Name {
			s.resize(s.add(ID(raw)), e.Size, 0)
		}
	}
	return s, nil
}

func (s *Store) add(id ID) *state {
	p := &state{id: id}
	s.packs[id] = p
	s.count(disk.Footprint(s.folder, 0))
	return p
}

// resize takes over paid bytes that the ledger counts already, in the same step:
// counted twice for a moment, they could make another writer's flush fail.
func (s *Store) resize(p *state, size, paid int64) {
	growth := disk.Footprint(s.folder, size) - disk.Footprint(s.folder, p.size)
	p.size, s.footprint = size, s.footprint+growth
	s.ledger.Add(growth - paid)
}

func (s *Store) count(bytes int64) {
	s.footprint += bytes
	s.ledger.Add(bytes)
}

// Footprint is the room that all packs take.
func (s *Store) Footprint() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.footprint
}

// List describes all packs.
func (s *Store) List() []Info {
	s.mu.Lock()
	defer s.mu.Unlock()
	infos := make([]Info, 0, len(s.packs))
	for _, p := range s.packs {
		infos = append(infos, Info{ID: p.id, Size: p.size, Active: p == s.active, Pending: p.pending > 0})
	}
	return infos
}

// allocate hands out a range that is never handed out again, even if writing it fails.
func (s *Store) allocate(size, paid int64) (h *handle, offset int64, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.active == nil || s.active.size+size > s.packSize {
		var id ID
		crypto.Random(id[:])
		if err := s.folder.MakeDir(Dir); err != nil {
			return nil, 0, err
		}
		if h, err = s.handles.create(id); err != nil {
			return nil, 0, err
		}
		s.active, s.unnamed = s.add(id), true
	} else if h, err = s.handles.acquire(s.active.id); err != nil {
		s.active = nil
		return nil, 0, err
	}
	offset = s.active.size
	s.resize(s.active, offset+size, paid)
	s.active.pending++
	return h, offset, nil
}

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

// Settle says that a chunk from Put or Move is in the index now, or never will be.
func (s *Store) Settle(c Chunk) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.packs[c.Pack].pending--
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
		err = errors.Join(err, s.folder.SyncDir(Dir))
	}
	return err
}

// Trim cuts off the end of a finished pack, which no record has ever named.
func (s *Store) Trim(id ID, size int64) error {
	h, err := s.handles.acquire(id)
	if err != nil {
		return err
	}
	defer s.handles.release(h)
	if err := h.file.Truncate(size); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.resize(s.packs[id], size, 0)
	return nil
}

// Remove deletes a finished pack.
func (s *Store) Remove(id ID) error {
	s.removals.Add(1)
	if err := disk.RemoveIfThere(s.folder, fileName(id)); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if h := s.unsynced[id]; h != nil {
		delete(s.unsynced, id)
		s.handles.release(h)
	}
	s.handles.forget(id)
	s.count(-disk.Footprint(s.folder, s.packs[id].size))
	delete(s.packs, id)
	return nil
}

// Removals counts calls of Remove. A read that failed while it changed may
// have used an outdated location.
func (s *Store) Removals() uint64 { return s.removals.Load() }

// Close closes the files without syncing them.
func (s *Store) Close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, h := range s.unsynced {
		s.handles.release(h)
	}
	clear(s.unsynced)
	s.handles.close()
}
