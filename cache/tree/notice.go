package tree

import (
	"context"
	"time"
)

// Notice tells of a change that no caller has made: a name in a folder, or else an inode.
type Notice struct {
	// Folder is 0 unless a name came or went in it.
	Folder Ino
	// Name is that name.
	Name string
	// Ino, unless 0, is an inode whose attributes or content changed.
	Ino Ino
	// Dropped is set if a file's content has changed in place. It must be called once cached
	// pages are dropped: until then a file that has grown shows its old size, so that the zeros
	// which fill its last page are not taken for data.
	Dropped func()
}

func (x *txn) tell(notice Notice) {
	if notify := x.tree.options.OnChange; notify != nil {
		x.OnCommit(func() { notify(notice) })
	}
}

// awaitWatcher gives way to writers that wait for room and reads that wait for commits, since the watcher may be waiting for one of them.
func (t *Tree) awaitWatcher(ctx context.Context) error {
	for t.options.Behind != nil && t.options.Behind() && t.uplink.waiting.Load() == 0 && t.uplink.stalled.Load() == 0 {
		if err := pause(ctx, 10*time.Millisecond); err != nil {
			return err
		}
	}
	return ctx.Err()
}

// shownSize is what a file that has grown shows, and latest what it will.
type shownSize struct{ size, latest int64 }

// changedInPlace sets the size of a file whose slots another machine has changed.
func (x *txn) changedInPlace(n *inode, size int64, grows bool) {
	files, before := &x.tree.files, n.Size
	n.Size, n.SHA256, n.changed = size, nil, true
	x.OnCommit(func() {
		if files.resized(n); x.tree.options.OnChange != nil {
			files.showSize(n.ino, before, size, grows)
		}
	})
	x.tell(Notice{Ino: n.ino, Dropped: func() { files.revealSize(n.ino, size) }})
}

func (fs *files) resized(n *inode) {
	if f := fs.get(n.ino); f != nil {
		f.changes.Add(1)
		f.storedSize.Store(n.Size)
	}
}

func (fs *files) showSize(ino Ino, before, size int64, grows bool) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if shown, waits := fs.shown[ino]; !grows {
		delete(fs.shown, ino)
	} else if waits {
		fs.shown[ino] = shownSize{shown.size, size}
	} else {
		fs.shown[ino] = shownSize{before, size}
	}
}

func (fs *files) revealSize(ino Ino, size int64) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if shown, waits := fs.shown[ino]; waits && size < shown.latest {
		fs.shown[ino] = shownSize{max(shown.size, size), shown.latest}
	} else {
		delete(fs.shown, ino)
	}
}

// forAttr is get, and also limits a size to what may be shown.
func (fs *files) forAttr(ino Ino, size *int64) *openFile {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if shown, waits := fs.shown[ino]; waits && *size == shown.latest {
		*size = shown.size
	}
	return fs.open[ino]
}
