package cache

import (
	"context"
	"io/fs"

	"github.com/larderfs/larder/cache/tree"
)

// Writer streams an object into the store. It is not safe for concurrent use.
type Writer struct {
	store  *Store
	name   string
	parts  []string
	file   *tree.File // nil once closed
	ino    tree.Ino
	offset int64
	err    error
}

// Create starts an object. It replaces any other of that name when the writer is closed.
func (s *Store) Create(name string) (*Writer, error) {
	parts, err := split(name)
	if err != nil {
		return nil, failed("create", name, err)
	}
	file, attr, err := s.tree.Create(context.Background(), tree.Root, "", owned(0o644))
	if err != nil {
		return nil, failed("create", name, err)
	}
	s.countWriter(name, 1)
	return &Writer{store: s, name: name, parts: parts, file: file, ino: attr.Ino}, nil
}

func (s *Store) countWriter(name string, delta int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.writing[name] += delta; s.writing[name] == 0 {
		delete(s.writing, name)
	}
}

// Write appends to the object. After an error the object cannot be finished.
func (w *Writer) Write(p []byte) (n int, err error) {
	if w.file == nil {
		return 0, failed("write", w.name, fs.ErrClosed)
	}
	if w.err == nil {
		n, w.err = w.file.WriteAt(p, w.offset)
		w.offset += int64(n)
	}
	return n, failed("write", w.name, w.err)
}

// Close finishes the object, and gives it its name.
func (w *Writer) Close() error {
	if w.file == nil {
		return failed("close", w.name, fs.ErrClosed)
	}
	defer w.Abandon()
	if w.err == nil {
		w.err = w.file.Flush()
	}
	if w.err == nil {
		w.err = w.link()
	}
	return failed("close", w.name, w.err)
}

func (w *Writer) link() error {
	return w.store.inFolder(w.parts, func(folder tree.Ino) error {
		_, err := w.store.tree.Link(context.Background(), w.ino, folder, w.parts[len(w.parts)-1], true)
		return err
	})
}

// Abandon drops what was written, and leaves any older object as it was. After Close it does nothing.
func (w *Writer) Abandon() {
	if w.file != nil {
		w.file.Release()
		w.file = nil
		w.store.countWriter(w.name, -1)
	}
}
