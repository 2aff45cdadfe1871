package tree

import (
	"errors"
	"slices"
	"syscall"
	"time"
)

// A kernel reports the last close of a file some time after close(2) has
// returned. A writer that may be closing is given this long to go.
const closeGrace = 2 * time.Second

var errClosing = errors.New("the file's writer may be closing")

// OpenWriter is [Tree.Open] for writing. A file under [Partial] takes one
// writer at a time, and the next gets EBUSY. [Tree.Create] counts as a writer too.
func (t *Tree) OpenWriter(ino Ino) (f *File, err error) {
	err = afterClosers(func() error {
		return t.viewInode(ino, func(x *txn, n *inode) error {
			if err := n.checkIsFile(); err != nil {
				return err
			}
			partial, err := x.isPartial(n)
			if err != nil {
				return err
			}
			if f, err = x.open(n); err != nil {
				return err
			}
			if f.Arriving() {
				err = syscall.EBUSY
			} else {
				f.justOpened.Store(t.options.Linger)
				err = t.files.addWriter(f, partial)
			}
			if err != nil {
				f.Release()
				f = nil
			}
			return err
		})
	})
	if err == nil && t.archive != nil {
		t.files.noteOpened(ino)
	}
	return f, t.note(err)
}

// StopWriting keeps the file open as a reader only.
func (f *File) StopWriting() {
	if f.writes.Swap(false) {
		f.shared.tree.files.dropWriter(f)
	}
}

// afterClosers repeats a step for as long as it meets a writer that may be closing.
func afterClosers(step func() error) error {
	start := time.Now()
	for pause := 50 * time.Microsecond; ; pause = min(2*pause, 20*time.Millisecond) {
		late := time.Since(start) > closeGrace
		if err := step(); !errors.Is(err, errClosing) {
			return err
		} else if late {
			return syscall.EBUSY
		}
		time.Sleep(pause)
	}
}

func (fs *files) addWriter(f *File, partial bool) error {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if partial {
		if err := f.shared.checkWriters(nil, 0); err != nil {
			return err
		}
		fs.partials = append(fs.partials, f)
	}
	f.writes.Store(true)
	f.shared.partial.Store(partial)
	f.shared.writers = append(f.shared.writers, f)
	return nil
}

func (fs *files) dropWriter(f *File) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	isThis := func(other *File) bool { return other == f }
	fs.partials = slices.DeleteFunc(fs.partials, isThis)
	if f.shared.writers = slices.DeleteFunc(f.shared.writers, isThis); len(f.shared.writers) == 0 {
		f.shared.closeWindow()
		f.shared.unsettled = time.Time{}
	}
}

// checkWriters fails if the file has more writers than allowed, one aside. It needs files.mu.
func (f *openFile) checkWriters(aside *File, allowed int) error {
	var writing, closing int
	for _, w := range f.writers {
		switch {
		case w == aside:
		case w.mayBeClosing.Load():
			closing++
		default:
			writing++
		}
	}
	switch {
	case writing > allowed:
		return syscall.EBUSY
	case writing+closing > allowed:
		return errClosing
	}
	return nil
}

func (fs *files) checkWriters(ino Ino, aside *File, allowed int) error {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if f := fs.open[ino]; f != nil {
		return f.checkWriters(aside, allowed)
	}
	return nil
}

// opener returns the writer that has only just opened a file, if any. A kernel
// carries out O_TRUNC as a second request, which does not name the open file.
func (fs *files) opener(f *openFile) *File {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if len(f.writers) == 1 && f.writers[0].justOpened.Swap(false) {
		return f.writers[0]
	}
	return nil
}

// written lists the files that have a writer.
func (fs *files) written() (inos []Ino) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	for ino, f := range fs.open {
		if len(f.writers) > 0 {
			inos = append(inos, ino)
		}
	}
	return inos
}

// flushOtherPartials goes before the flush of a partial file. Download tools keep a
// control file beside their data, and after a crash it must not claim bytes that were lost.
func (f *File) flushOtherPartials() {
	t := f.shared.tree
	t.files.mu.Lock()
	others := slices.Clone(t.files.partials)
	t.files.mu.Unlock()
	for _, other := range others {
		if other != f && !other.Arriving() {
			t.report(other.shared.flush())
		}
	}
}
