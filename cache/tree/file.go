package tree

import (
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

// File is an open regular file. While it is open it is neither evicted nor,
// if its names are removed, deleted. All Files of one inode see the same bytes.
type File struct {
	shared *openFile
	closed atomic.Bool
}

// openFile is the state that all Files of an inode share. Written bytes
// gather in a dirty piece for each slot, and then queue to be stored in order.
type openFile struct {
	tree     *Tree
	ino      Ino
	users    int // guarded by files.mu
	reserves atomic.Bool
	// changes counts changes of content, to tell whether a hash is still right.
	changes atomic.Uint64

	// order is held by whatever changes the stored content.
	order sync.Mutex

	mu    sync.Mutex
	dirty map[uint64]*piece
	queue []*piece
	// stuck says that storing the queue's first piece has failed.
	stuck bool
	// These describe the pieces, if there are any.
	end          int64
	bytes        int64
	mtime, since time.Time
	stream       stream
}

// Open opens a regular file. That counts as a use of it.
func (t *Tree) Open(ino Ino) (f *File, err error) {
	err = t.viewFile(ino, func(n *inode) { f = t.open(n) })
	if err == nil && t.archive != nil {
		t.files.noteOpened(ino)
	}
	return f, t.note(err)
}

func (t *Tree) open(n *inode) *File { return &File{shared: t.files.acquire(t, n, true)} }

func (t *Tree) viewFile(ino Ino, read func(*inode)) error {
	return t.viewInode(ino, func(_ *txn, n *inode) error {
		switch {
		case n.isFolder():
			return syscall.EISDIR
		case !n.isFile():
			return syscall.EINVAL
		}
		read(n)
		return nil
	})
}

// withFile holds a file open during a step that does not count as a use.
func (t *Tree) withFile(ino Ino, step func(*openFile) error) error {
	var f *openFile
	if err := t.viewFile(ino, func(n *inode) { f = t.files.acquire(t, n, false) }); err != nil {
		return err
	}
	defer t.files.release(f, false)
	return step(f)
}

// do runs one of a File's methods.
func (f *File) do(step func(*openFile) error) error {
	if f.closed.Load() {
		return syscall.EBADF
	}
	return f.shared.tree.note(step(f.shared))
}

// Flush stores all that was written, so that it survives the process.
func (f *File) Flush() error { return f.do((*openFile).flush) }

// Sync makes all that was written survive a power cut.
func (f *File) Sync() error {
	if err := f.Flush(); err != nil {
		return err
	}
	return f.shared.tree.SyncNames()
}

// Close flushes and closes the file. If flushing fails, the bytes stay in
// memory and are tried again for as long as the tree is open.
func (f *File) Close() error {
	if f.closed.Swap(true) {
		return syscall.EBADF
	}
	t := f.shared.tree
	defer t.files.release(f.shared, true)
	return t.note(f.shared.flush())
}

// Release closes a file without flushing it. What is left is stored a few seconds later.
func (f *File) Release() {
	if !f.closed.Swap(true) {
		f.shared.tree.files.release(f.shared, true)
	}
}

// pieces needs mu.
func (f *openFile) pieces() int { return len(f.dirty) + len(f.queue) }

func (f *openFile) hasBuffered() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.pieces() > 0
}

// amend adds the pieces to attributes from the index.
func (f *openFile) amend(a *Attr) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.pieces() == 0 {
		return
	}
	a.Size, a.Mtime = max(a.Size, f.end), f.mtime
	// Tools take a file with no blocks for a hole.
	a.Allocated = max(a.Allocated, min(a.Allocated+f.bytes, a.Size))
	if f.mtime.After(a.Ctime) {
		a.Ctime = f.mtime
	}
}
