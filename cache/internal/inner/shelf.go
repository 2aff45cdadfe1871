package inner

import (
	"errors"
	"github.com/larderfs/larder/cache/internal/record"
	"github.com/larderfs/larder/cache/internal/shelf"
	"github.com/larderfs/larder/crypto"
	"io"
)

// ErrNotKept means that an item was never stored, or was evicted or damaged: fetch it again.
var ErrNotKept = shelf.ErrNotKept

// Shelf keeps data that can be fetched again. Its items are encrypted, count
// against the size limit and are evicted like any clean data, but never uploaded.
// Storing one deletes no file and waits for no upload: it gives ENOSPC, or EROFS.
type Shelf struct {
	parts  ShelfParts
	prefix string
}

// ShelfParts are what a tree lends to a [Shelf].
type ShelfParts struct {
	Store *shelf.Store
	Names *crypto.Hasher
	// Room and Free answer [Shelf.Room] and [Shelf.Free].
	Room, Free func() int64
	// Note readies an error for a caller. Report is for one that no caller gets.
	Note   func(error) error
	Report func(error)
}

// Item describes what a shelf holds under a key. An item is whole or gone.
type Item struct {
	Key string
	// Note is the owner's own, of up to 32 KiB.
	Note   []byte
	Size   int64
	Pinned bool
}

// NewShelf returns the shelf of a name. It costs nothing until it holds an item.
func NewShelf(name string, parts ShelfParts) *Shelf {
	sum := parts.Names.Sum([]byte(name))
	return &Shelf{parts: parts, prefix: record.ShelfTable + string(sum[:])}
}

func (s *Shelf) place(key string) string {
	sum := s.parts.Names.Sum([]byte(s.prefix + key))
	return s.prefix + string(sum[:])
}

// Put stores an item, in place of any under its key.
func (s *Shelf) Put(key string, note, content []byte) error {
	w := s.Create(key)
	defer w.Discard()
	if _, err := w.Write(content); err != nil {
		return err
	}
	return w.Commit(note)
}

// Get returns an item. That counts as a use of it.
func (s *Shelf) Get(key string) (note, content []byte, err error) {
	r, err := s.Open(key)
	if err != nil {
		return nil, nil, err
	}
	defer r.Close()
	item := r.Item()
	content = make([]byte, item.Size)
	if _, err := r.ReadAt(content, 0); err != nil {
		return nil, nil, err
	}
	return item.Note, content, nil
}

// ItemWriter is an item that is being stored. It must be committed or discarded.
type ItemWriter struct{ w *shelf.Writer }

// Create starts an item.
func (s *Shelf) Create(key string) *ItemWriter {
	return &ItemWriter{s.parts.Store.Create(s.place(key), key)}
}

// Write implements [io.Writer]. After a failure, all that it has counted can still be read.
func (w *ItemWriter) Write(data []byte) (int, error) { return w.w.Write(data) }

// ReadAt reads what was written so far.
func (w *ItemWriter) ReadAt(dst []byte, offset int64) (int, error) { return w.w.ReadAt(dst, offset) }

// Commit stores the item in place of any under its key, whose pin it takes over.
// If that fails, the writer can be read until it is discarded.
func (w *ItemWriter) Commit(note []byte) error { return w.w.Commit(note) }

// Discard gives the item up, unless it was committed.
func (w *ItemWriter) Discard() { w.w.Discard() }

// ItemReader is an open item. Until it is closed, it outlasts eviction, deletion and replacement.
type ItemReader struct{ r *shelf.Reader }

var _ io.ReaderAt = (*ItemReader)(nil)

// Open opens an item. That counts as a use of it.
func (s *Shelf) Open(key string) (*ItemReader, error) {
	r, err := s.parts.Store.Open(s.place(key), true)
	if err != nil {
		return nil, err
	}
	return &ItemReader{r}, nil
}

// Item describes the item as it was when it was opened.
func (r *ItemReader) Item() (item Item) {
	item.Key, item.Note, item.Size, item.Pinned = r.r.Describe()
	return item
}

// ReadAt implements [io.ReaderAt]. Damage gives [ErrNotKept], and drops the item.
func (r *ItemReader) ReadAt(dst []byte, offset int64) (int, error) { return r.r.ReadAt(dst, offset) }

// Close never fails.
func (r *ItemReader) Close() error {
	r.r.Close()
	return nil
}

// Stat describes an item, and does not count as a use.
func (s *Shelf) Stat(key string) (Item, error) { return s.describe(s.place(key)) }

func (s *Shelf) describe(place string) (Item, error) {
	r, err := s.parts.Store.Open(place, false)
	if err != nil {
		return Item{}, err
	}
	defer r.Close()
	return (&ItemReader{r}).Item(), nil
}

// Each visits the items in any order, until visit returns false. visit may change the shelf.
func (s *Shelf) Each(visit func(Item) bool) error {
	return s.parts.Store.Keys(s.prefix, func(place string) (bool, error) {
		item, err := s.describe(place)
		if errors.Is(err, ErrNotKept) {
			return true, nil
		}
		return err == nil && visit(item), err
	})
}

// SetNote replaces an item's note, and leaves its content.
func (s *Shelf) SetNote(key string, note []byte) error {
	return s.parts.Store.SetNote(s.place(key), note)
}

// SetPinned keeps an item from being evicted, or lets it go again.
func (s *Shelf) SetPinned(key string, pinned bool) error {
	return s.parts.Store.SetPinned(s.place(key), pinned)
}

// HidePins leaves the shelf out of what status shows as pinned, because its owner pins only its own notes there.
func (s *Shelf) HidePins() { s.parts.Store.HidePins(s.prefix) }

// Delete removes an item, if there is one.
func (s *Shelf) Delete(key string) error { return s.parts.Note(s.parts.Store.Delete(s.place(key))) }

// Room is about the size of the largest item that could be kept now, with all else evicted that may be.
func (s *Shelf) Room() int64 { return s.parts.Room() }

// Free is the room that items can take with nothing evicted.
func (s *Shelf) Free() int64 { return s.parts.Free() }

// Tidy frees the room of deleted and discarded items now, if that is much. The tree also does so by itself.
func (s *Shelf) Tidy() { s.parts.Report(s.parts.Store.Tidy()) }
