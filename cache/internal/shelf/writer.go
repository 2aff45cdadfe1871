package shelf

import (
	"crypto/rand"
	"os"
	"sync"
	"syscall"

	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/crypto"
)

// maxChunks keeps a label within one chunk, and an entry within one record.
const maxChunks = 5 << 10

// MaxSize is the size of the largest item.
const MaxSize = maxChunks * pack.MaxChunkSize

// Writer is an item that is being stored.
type Writer struct {
	store     *Store
	key, name string
	hold      hold

	mu      sync.RWMutex
	chunks  []pack.Chunk
	tail    []byte
	failure error
}

// Create starts an item. name is what [Reader.Describe] will return for its key.
func (s *Store) Create(key, name string) *Writer { return &Writer{store: s, key: key, name: name} }

// Write implements [io.Writer]. After a failure, all that it has counted can still be read.
func (w *Writer) Write(data []byte) (written int, err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for w.failure == nil && written < len(data) {
		if len(w.tail) == pack.MaxChunkSize {
			w.failure = w.storeTail()
			continue
		}
		n := min(len(data)-written, pack.MaxChunkSize-len(w.tail))
		w.tail, written = append(w.tail, data[written:written+n]...), written+n
	}
	return written, w.failure
}

func (w *Writer) storeTail() error {
	if len(w.chunks) == maxChunks {
		return syscall.ENOSPC
	}
	c, err := w.append(w.tail)
	if err == nil {
		w.chunks, w.tail = append(w.chunks, c), w.tail[:0]
	}
	return err
}

// append puts a chunk on disk, and holds it.
func (w *Writer) append(plain []byte) (pack.Chunk, error) {
	const newPackRoom = 16 << 10
	s, room := w.store, pack.MaxStoredSize(len(plain))+newPackRoom
	if err := s.Index.Writable(); err != nil {
		return pack.Chunk{}, plainly(err)
	}
	if err := s.TakeRoom(room); err != nil {
		return pack.Chunk{}, plainly(err)
	}
	var name crypto.Sum
	rand.Read(name[:])
	c, err := s.Packs.Put(name, plain, &room)
	if s.Ledger.Add(-room); err != nil {
		return c, plainly(err)
	}
	s.mu.Lock()
	w.hold.ranges, s.holds[&w.hold] = join(w.hold.ranges, c.Range()), true
	s.mu.Unlock()
	s.Packs.Settle(c)
	return c, nil
}

func join(ranges []pack.Range, r pack.Range) []pack.Range {
	if last := len(ranges) - 1; last >= 0 && ranges[last].Pack == r.Pack && ranges[last].End == r.Start {
		ranges[last].End = r.End
		return ranges
	}
	return append(ranges, r)
}

func (w *Writer) writeLabel(l label) (pack.Chunk, error) {
	plain := l.encode()
	if len(plain) > pack.MaxChunkSize {
		return pack.Chunk{}, syscall.ENOSPC
	}
	return w.append(plain)
}

// ReadAt reads what was written so far.
func (w *Writer) ReadAt(dst []byte, offset int64) (int, error) {
	w.mu.RLock()
	defer w.mu.RUnlock()
	if w.failure == os.ErrClosed { //nolint:errorlint // it is set here, bare
		return 0, os.ErrClosed
	}
	return w.store.read(w.chunks, w.tail, dst, offset)
}

// Commit stores the item, in place of any under its key. If it fails, the writer can be read until it is discarded.
func (w *Writer) Commit(note []byte) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.failure == nil {
		w.failure = w.commit(note)
	}
	if w.failure != nil {
		return w.failure
	}
	w.end()
	return nil
}

func (w *Writer) commit(note []byte) (err error) {
	if len(w.tail) > 0 {
		if err := w.storeTail(); err != nil {
			return err
		}
	}
	var stored, replaced entry
	for _, c := range w.chunks {
		stored.content = join(stored.content, c.Range())
	}
	if stored.label, err = w.writeLabel(label{w.name, note, w.chunks}); err != nil {
		return err
	}
	err = w.store.put(w.key, func(old *entry) (entry, error) {
		if replaced = (entry{}); old != nil {
			replaced = *old
		}
		stored.pinned = replaced.pinned
		return stored, nil
	})
	if err == nil {
		w.store.retire(replaced)
	}
	return err
}

// Discard gives the item up, unless it was committed.
func (w *Writer) Discard() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.store.garbage.Add(sizeOf(w.chunks))
	w.end()
}

func (w *Writer) end() {
	w.chunks, w.tail, w.failure = nil, nil, os.ErrClosed
	w.store.release(&w.hold)
}
