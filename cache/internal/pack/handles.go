package pack

import (
	"container/list"
	"errors"
	"fmt"
	"os"
	"sync"

	"github.com/larderfs/larder/cache/internal/codec"
	"github.com/larderfs/larder/cache/internal/disk"
	"github.com/larderfs/larder/crypto"
)

const maxOpenPacks = 256

var errMissingFile = codec.Damaged("a pack", "its file is missing")

// handles keeps the recently used packs open.
type handles struct {
	folder disk.Folder
	dir    string
	key    *crypto.MasterKey

	mu     sync.Mutex
	open   map[ID]*list.Element // nil once closed
	recent list.List            // of *handle, the latest first
}

type handle struct {
	id     ID
	file   disk.File
	cipher *crypto.FrameCipher
	users  int // being listed counts as one
}

func newHandles(folder disk.Folder, dir string, key *crypto.MasterKey) *handles {
	return &handles{folder: folder, dir: dir, key: key, open: map[ID]*list.Element{}}
}

func (hs *handles) create(id ID) (*handle, error) { return hs.get(id, hs.folder.Create) }

func (hs *handles) acquire(id ID) (*handle, error) {
	h, err := hs.get(id, hs.folder.Open)
	if errors.Is(err, disk.ErrMissing) {
		return nil, fmt.Errorf("%w (%s)", errMissingFile, id)
	}
	return h, err
}

func (hs *handles) get(id ID, open func(string) (disk.File, error)) (*handle, error) {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	if hs.open == nil {
		return nil, os.ErrClosed
	}
	if e := hs.open[id]; e != nil {
		hs.recent.MoveToFront(e)
		h := e.Value.(*handle)
		h.users++
		return h, nil
	}
	file, err := open(fileName(hs.dir, id))
	if err != nil {
		return nil, err
	}
	h := &handle{id: id, file: file, cipher: hs.key.FrameCipher(id[:]), users: 2}
	hs.open[id] = hs.recent.PushFront(h)
	if hs.recent.Len() > maxOpenPacks {
		hs.unlist(hs.recent.Back())
	}
	return h, nil
}

func (hs *handles) release(h *handle) {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	h.leave()
}

func (h *handle) leave() {
	if h.users--; h.users == 0 {
		_ = h.file.Close() // whatever had to last was synced, which reports the errors
	}
}

func (hs *handles) unlist(e *list.Element) {
	h := hs.recent.Remove(e).(*handle)
	delete(hs.open, h.id)
	h.leave()
}

func (hs *handles) forget(id ID) {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	if e := hs.open[id]; e != nil {
		hs.unlist(e)
	}
}

func (hs *handles) close() {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	for hs.recent.Len() > 0 {
		hs.unlist(hs.recent.Back())
	}
	hs.open = nil
}
