package pack

import (
	"cmp"
	"encoding/hex"
	"errors"
	"iter"
	"slices"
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
	dir      string
	ledger   *space.Ledger
	packSize int64
	handles  *handles
	// clock counts uses of blocks, in this store and those beside it.
	clock *atomic.Uint32

	// fileMu is held while a finished pack's file is changed. It is taken before mu.
	fileMu sync.Mutex

	mu        sync.Mutex
	packs     map[ID]*state
	active    *state // the one that chunks are appended to, or nil
	footprint int64
	unsynced  map[ID]*handle // kept open, so that syncing needs no descriptor
	unnamed   bool           // the folder has names that are not durable yet
	pins      pins
	started   uint64
}

type state struct {
	id   ID
	size int64
	// pending counts the chunks that are written but not yet in the index.
	pending int
	// writes are those that are under way.
	writes    sync.WaitGroup
	blocks    []block
	footprint int64
	clean     bool
	borrowed  uint32 // how often
}

// Info describes a pack's file.
type Info struct {
	ID   ID
	Size int64
	// Active and Pending packs may still gain references.
	Active, Pending bool
	// Clean packs may be evicted.
	Clean bool

	borrowed uint32
}

func fileName(dir string, id ID) string { return dir + "/" + id.String() }

// Open lists the packs. None of them is ever appended to.
func Open(folder disk.Folder, key *crypto.MasterKey, ledger *space.Ledger, packSize int64) (*Store, error) {
	return open(folder, Dir, key, ledger, packSize, new(atomic.Uint32))
}

// OpenBeside opens the packs in another folder. The ages of the two stores' blocks can be compared.
func (s *Store) OpenBeside(dir string) (*Store, error) {
	return open(s.folder, dir, s.handles.key, s.ledger, s.packSize, s.clock)
}

func open(folder disk.Folder, dir string, key *crypto.MasterKey, ledger *space.Ledger, packSize int64, clock *atomic.Uint32) (*Store, error) {
	entries, err := folder.List(dir)
	if err != nil && !errors.Is(err, disk.ErrMissing) {
		return nil, err
	}
	s := &Store{
		folder: folder, dir: dir, ledger: ledger, packSize: packSize, handles: newHandles(folder, dir, key), clock: clock,
		packs: map[ID]*state{}, unsynced: map[ID]*handle{}, pins: pins{now: Blocks{}},
	}
	slices.SortFunc(entries, func(a, b disk.Entry) int { return a.Modified.Compare(b.Modified) })
	for _, e := range entries {
		if raw, err := hex.DecodeString(e.Name); err == nil && len(raw) == len(ID{}) && ID(raw).String() == e.Name {
			if err := s.load(ID(raw), e); err != nil {
				s.Close()
				return nil, err
			}
		}
	}
	return s, nil
}

func (s *Store) load(id ID, file disk.Entry) (err error) {
	p := s.add(id)
	if s.hold(p, Range{id, 0, file.Size}); file.Allocated < file.Size {
		err = s.findHoles(p)
	}
	s.recount(p, 0)
	return err
}

func (s *Store) add(id ID) *state {
	p := &state{id: id}
	s.packs[id] = p
	s.recount(p, 0)
	return p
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
		infos = append(infos, s.info(p))
	}
	return infos
}

func (s *Store) info(p *state) Info {
	return Info{ID: p.id, Size: p.size, Active: p == s.active, Pending: p.pending > 0, Clean: p.clean, borrowed: p.borrowed}
}

// OldestFirst orders packs by the last use of their first block.
func (s *Store) OldestFirst(ids iter.Seq[ID]) []ID {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := s.clock.Load()
	age := func(id ID) uint32 {
		if p := s.packs[id]; p != nil && len(p.blocks) > 0 {
			return now - p.blocks[0].used
		}
		return 0
	}
	return slices.SortedFunc(ids, func(a, b ID) int { return cmp.Compare(age(b), age(a)) })
}

// Trim cuts off the end of a finished pack, which no record has ever named.
func (s *Store) Trim(id ID, size int64) error {
	s.fileMu.Lock()
	defer s.fileMu.Unlock()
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
	p := s.packs[id]
	p.size, p.blocks = size, p.blocks[:(size+BlockSize-1)/BlockSize]
	s.recount(p, 0)
	return nil
}

// Remove deletes a finished pack.
func (s *Store) Remove(id ID) error {
	s.fileMu.Lock()
	defer s.fileMu.Unlock()
	return s.remove(id)
}

func (s *Store) remove(id ID) error {
	err := disk.RemoveIfThere(s.folder, fileName(s.dir, id))
	if err == nil {
		s.drop(id)
	}
	return err
}

// drop forgets a pack whose file is gone.
func (s *Store) drop(id ID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if h := s.unsynced[id]; h != nil {
		delete(s.unsynced, id)
		s.handles.release(h)
	}
	s.handles.forget(id)
	if p := s.packs[id]; p != nil {
		s.footprint -= p.footprint
		s.ledger.Add(-p.footprint)
		delete(s.packs, id)
	}
}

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
