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
	writes atomic.Bool
	// mayBeClosing says that a kernel has flushed it, as close(2) does, and not written since.
	mayBeClosing atomic.Bool
	// justOpened says that a kernel has opened it for writing, and done nothing with it yet.
	justOpened atomic.Bool
}

// openFile is the state that all Files of an inode share. Written bytes
// gather in a dirty piece for each slot, and then queue to be stored in order.
type openFile struct {
	tree     *Tree
	ino      Ino
	reserves atomic.Bool
	// These are guarded by files.mu. window is the room that is left of windowSize.
	users   int
	writers []*File
	window  int64
	// unsettled is when it began to differ from what a close or an fsync left, or zero.
	unsettled time.Time
	// formerPath is where it was until another machine replaced or deleted it.
	formerPath atomic.Pointer[[]string]

	windowSize atomic.Int64
	// partial says that its last writer found it under Partial.
	partial  atomic.Bool
	arriving atomic.Bool
	arrival  atomic.Pointer[arrival]
	// storedSize is no more than the size in the index.
	storedSize atomic.Int64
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
	err = t.viewInode(ino, func(x *txn, n *inode) (err error) {
		if err = n.checkIsFile(); err == nil {
			f, err = x.open(n)
		}
		return err
	})
	if err == nil && t.archive != nil {
		t.files.noteOpened(ino)
	}
	return f, t.note(err)
}

func (t *Tree) open(n *inode) *File { return &File{shared: t.files.acquire(t, n, true)} }

func (x *txn) open(n *inode) (*File, error) {
	shared, err := x.acquire(n, true)
	if err != nil {
		return nil, err
	}
	return &File{shared: shared}, nil
}

func (x *txn) acquire(n *inode, isUse bool) (*openFile, error) {
	arriving, err := x.isArriving(n)
	if err != nil {
		return nil, err
	}
	f := x.tree.files.acquire(x.tree, n, isUse)
	if arriving {
		f.arriving.Store(true)
	}
	return f, nil
}

func (n *inode) checkIsFile() error {
	switch {
	case n.isFolder():
		return syscall.EISDIR
	case !n.isFile():
		return syscall.EINVAL
	}
	return nil
}

func (t *Tree) viewFile(ino Ino, read func(*inode)) error {
	return t.viewInode(ino, func(_ *txn, n *inode) error {
		err := n.checkIsFile()
		if err == nil {
			read(n)
		}
		return err
	})
}

// withFile holds a file open during a step that does not count as a use.
func (t *Tree) withFile(ino Ino, step func(*openFile) error) error {
	var f *openFile
	err := t.viewInode(ino, func(x *txn, n *inode) (err error) {
		if err = n.checkIsFile(); err == nil {
			f, err = x.acquire(n, false)
		}
		return err
	})
	if err != nil {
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
	if f.justOpened.Load() {
		f.justOpened.Store(false)
	}
	return f.shared.tree.note(step(f.shared))
}

// Flush stores all that was written, so that it survives the process.
func (f *File) Flush() error {
	f.mayBeClosing.Store(f.shared.tree.options.Linger)
	return f.do(func(*openFile) error { return f.flush() })
}

func (f *File) flush() error {
	if f.writes.Load() && f.shared.partial.Load() && !f.Arriving() && f.shared.hasBuffered() {
		f.flushOtherPartials()
	}
	return f.shared.flush()
}

// Sync makes all that was written survive a power cut.
func (f *File) Sync() error {
	if err := f.do(func(*openFile) error { return f.flush() }); err != nil {
		return err
	}
	f.shared.tree.files.settle(f.shared.ino)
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
	defer f.StopWriting()
	return t.note(f.flush())
}

// Release closes a file without flushing it. What is left is stored a few seconds later.
func (f *File) Release() {
	if !f.closed.Swap(true) {
		f.StopWriting()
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
	if f.arriving.Load() { // what is still to come is no hole
		a.Allocated = max(a.Allocated, a.Size)
	}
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
