package tree

import (
	"maps"
	"slices"
	"sync"
)

// files is what is in use: it decides what may be purged or evicted.
type files struct {
	mu   sync.Mutex
	open map[Ino]*openFile
	// lingering inodes have no name, and wait for Forget.
	lingering map[Ino]struct{}
	clock     uint64
	// uses holds the last use of files until it is stored.
	uses map[Ino]uint64
	// With a remote: the files opened lately, and those whose blocks have not been told yet.
	seen   map[Ino]bool
	opened []opened
	// shown holds the files that another machine has appended to, until the watcher has dropped their pages.
	shown map[Ino]shownSize
	// partials are the writers that opened a file under Partial, and windows the room set aside for them.
	partials []*File
	windows  int64
}

type opened struct {
	ino   Ino
	again bool
}

// A file that is opened again within this many others counts as in steady use.
const maxSeen = 1 << 16

func (fs *files) noteOpened(ino Ino) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if len(fs.seen) >= maxSeen || fs.seen == nil {
		fs.seen = map[Ino]bool{}
	}
	if now := (opened{ino, fs.seen[ino]}); len(fs.opened) < maxSeen && (len(fs.opened) == 0 || fs.opened[len(fs.opened)-1] != now) {
		fs.opened = append(fs.opened, now)
	}
	fs.seen[ino] = true
}

func (fs *files) takeOpened() (list []opened) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	list, fs.opened = fs.opened, nil
	return list
}

func (fs *files) count() int {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return len(fs.open)
}

func newFiles() files {
	return files{open: map[Ino]*openFile{}, lingering: map[Ino]struct{}{}, uses: map[Ino]uint64{}, shown: map[Ino]shownSize{}}
}

// get returns nil unless the file is open or has bytes to store.
func (fs *files) get(ino Ino) *openFile {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return fs.open[ino]
}

func (fs *files) all() []*openFile {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return slices.Collect(maps.Values(fs.open))
}

func (fs *files) tick() uint64 {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	fs.clock++
	return fs.clock
}

// use needs mu.
func (fs *files) use(f *openFile) {
	if !f.tree.options.ReadOnly {
		fs.clock++
		fs.uses[f.ino] = fs.clock
	}
}

// acquire counts one more user of an inode. The index must be locked, so that it is not being purged.
func (fs *files) acquire(t *Tree, n *inode, isUse bool) *openFile {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	f := fs.open[n.ino]
	if f == nil {
		f = &openFile{tree: t, ino: n.ino}
		f.reserves.Store(n.Reserves)
		f.storedSize.Store(n.Size)
		fs.open[n.ino] = f
	}
	f.users++
	if isUse {
		fs.use(f)
	}
	return f
}

// release counts one user less.
func (fs *files) release(f *openFile, isUse bool) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	f.users--
	if isUse {
		fs.use(f)
	}
	fs.forgetIfIdle(f)
}

// forgetIfIdle needs mu. A file whose bytes could not be stored stays, for another try.
func (fs *files) forgetIfIdle(f *openFile) {
	if f.users == 0 && fs.open[f.ino] == f && !f.hasBuffered() {
		delete(fs.open, f.ino)
		f.tree.orphansWait.Store(true)
	}
}

// abandoned says whether only unstored bytes keep a file listed.
func (fs *files) abandoned(f *openFile) bool {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return f.users == 0 && fs.open[f.ino] == f
}

func (fs *files) forget(f *openFile) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	fs.forgetIfIdle(f)
}

func (fs *files) linger(ino Ino) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	fs.lingering[ino] = struct{}{}
}

func (fs *files) stopLingering(ino Ino) bool {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	_, was := fs.lingering[ino]
	delete(fs.lingering, ino)
	return was
}

func (fs *files) stopAllLingering() {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	clear(fs.lingering)
}

// holds says whether a nameless inode must stay.
func (fs *files) holds(ino Ino, evenLingering bool) bool {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	_, lingers := fs.lingering[ino]
	return fs.open[ino] != nil || (lingers && !evenLingering)
}

// idle says whether a file is closed, and its last use is stored.
func (fs *files) idle(ino Ino) bool {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return fs.open[ino] == nil && fs.uses[ino] == 0
}

func (fs *files) unsavedUses() map[Ino]uint64 {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return maps.Clone(fs.uses)
}

func (fs *files) useSaved(ino Ino, when uint64) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if fs.uses[ino] == when {
		delete(fs.uses, ino)
	}
}
