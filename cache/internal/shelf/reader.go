package shelf

import (
	"context"
	"errors"
	"io"
	"slices"
	"syscall"

	"github.com/larderfs/larder/cache/internal/codec"
	"github.com/larderfs/larder/cache/internal/pack"
)

// A larger item passes the memory tier by: it is mostly read once, and the kernel keeps its pages.
const maxInMemory = 256 << 10

// Reader is an open item, which stays readable whatever becomes of its key.
type Reader struct {
	store *Store
	key   string
	entry entry
	label label
	hold  hold
}

// Describe returns what the item was stored with.
func (r *Reader) Describe() (name string, note []byte, size int64, pinned bool) {
	return r.label.name, r.label.note, sizeOf(r.label.chunks), r.entry.pinned
}

func sizeOf(chunks []pack.Chunk) int64 {
	last := len(chunks) - 1
	if last < 0 {
		return 0
	}
	return int64(last)*pack.MaxChunkSize + int64(chunks[last].Length)
}

// ReadAt implements [io.ReaderAt].
func (r *Reader) ReadAt(dst []byte, offset int64) (int, error) {
	n, err := r.store.read(r.label.chunks, nil, dst, offset)
	return n, r.dropIfDamaged(err)
}

// read reads from whole chunks and the bytes that follow them.
func (s *Store) read(chunks []pack.Chunk, tail, dst []byte, offset int64) (done int, err error) {
	if offset < 0 {
		return 0, syscall.EINVAL
	}
	size := sizeOf(chunks)
	for done < len(dst) && offset < size {
		c, skip := &chunks[offset/pack.MaxChunkSize], int(offset%pack.MaxChunkSize)
		n := min(len(dst)-done, int(c.Length)-skip)
		// Small reads in order would otherwise open each frame again and again.
		passing := size > maxInMemory && len(dst) >= pack.FrameSize
		if err := s.Tiers.Read(context.Background(), c, skip, dst[done:done+n], passing); err != nil {
			return done, err
		}
		done, offset = done+n, offset+int64(n)
	}
	if done < len(dst) && offset-size < int64(len(tail)) {
		done += copy(dst[done:], tail[offset-size:])
	}
	if done < len(dst) {
		return done, io.EOF
	}
	return done, nil
}

func (r *Reader) isStill(now *entry) bool { return now != nil && now.label.Sum == r.entry.label.Sum }

func (r *Reader) dropIfDamaged(err error) error {
	if !errors.Is(err, codec.ErrDamaged) {
		return err
	}
	isSame := func(now entry) bool { // a new note gives the same content another label
		return r.isStill(&now) || (len(now.content) > 0 && slices.Equal(now.content, r.entry.content))
	}
	_ = r.store.deleteIf(r.key, isSame) // else the next read finds it damaged too
	return ErrNotKept
}

// Close lets the item's blocks go.
func (r *Reader) Close() { r.store.release(&r.hold) }
