package pack

import (
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/minio/minlz"

	"github.com/larderfs/larder/cache/internal/buffer"
	"github.com/larderfs/larder/cache/internal/codec"
	"github.com/larderfs/larder/crypto"
)

// Put compresses, seals and appends a chunk. The caller must [Store.Settle] it.
func (s *Store) Put(sum crypto.Sum, plain []byte, held *int64) (Chunk, error) {
	c := Chunk{Sum: sum, Length: uint32(len(plain))}
	squeezed := buffer.Get(len(plain) + minlz.MaxEncodedLen(FrameSize) - FrameSize)
	defer squeezed.Release()
	frames := make([][]byte, FrameCount(len(plain)))
	sizes := make([]uint16, len(frames))
	spare := squeezed.B
	for i := range frames {
		frames[i] = plain[i*FrameSize:][:c.PlainSize(i)]
		// A small gain is not worth decompressing at each read.
		if short := minlz.TryEncode(spare, frames[i], minlz.LevelFastest); short != nil && len(short) < len(frames[i])-len(frames[i])/16 {
			frames[i], spare, c.Frames = short, spare[len(short):], sizes
		}
		sizes[i] = uint16(len(frames[i]))
	}
	return s.append(c, frames, held)
}

// append seals frames at the end of the active pack. A nil frame, which was
// damaged, is zeros sealed for a place that no read asks for.
func (s *Store) append(c Chunk, frames [][]byte, held *int64) (Chunk, error) {
	size := c.StoredSize()
	paid := min(size, *held)
	h, pack, offset, err := s.allocate(size, paid)
	if err != nil {
		return Chunk{}, err
	}
	defer pack.writes.Done()
	c.Pack, c.Offset = h.id, uint32(offset)
	out := buffer.Get(int(size))
	defer out.Release()
	sealed := out.B[:0]
	var p place
	for i, frame := range frames {
		at := c.place(&p, i)
		if frame == nil {
			frame, at = make([]byte, c.sealedSize(i)-crypto.FrameOverhead), c.place(&p, i|lostFrame)
		}
		sealed = h.cipher.Seal(sealed, frame, offset+int64(len(sealed)), at)
	}
	if _, err := h.file.WriteAt(sealed, offset); err != nil {
		s.handles.release(h)
		s.Finish(c.Pack)
		s.Settle(c)
		s.ledger.Add(paid) // the caller keeps its room for another try
		return Chunk{}, err
	}
	s.needsSync(h)
	*held -= paid
	return c, nil
}

// ReadAt fills dst with a pack's sealed bytes, and with zeros past the file's end.
func (s *Store) ReadAt(id ID, dst []byte, offset int64) error {
	_, err := s.readAt(id, dst, offset)
	return err
}

func (s *Store) readAt(id ID, dst []byte, offset int64) (*crypto.FrameCipher, error) {
	h, err := s.handles.acquire(id)
	if err != nil {
		return nil, err
	}
	defer s.handles.release(h)
	n, err := h.file.ReadAt(dst, offset)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	clear(dst[n:])
	return h.cipher, nil
}

// frameReader opens a chunk's frames one after another.
type frameReader struct {
	chunk  *Chunk
	cipher *crypto.FrameCipher
	sealed []byte // what is left, which opening overwrites
	offset int64
	frame  int
	place  place
}

// next opens a frame into dst, or in place for nil, and moves on even if it is damaged.
func (r *frameReader) next(dst []byte) ([]byte, error) {
	size, offset := r.chunk.sealedSize(r.frame), r.offset
	sealed, place := r.sealed[:size], r.chunk.place(&r.place, r.frame)
	r.sealed, r.offset, r.frame = r.sealed[size:], offset+int64(size), r.frame+1
	if dst == nil {
		dst = sealed
	}
	plain, err := r.cipher.Open(dst[:0], sealed, offset, place)
	if err != nil {
		return nil, codec.Damaged("pack "+r.chunk.Pack.String(), fmt.Sprintf("the frame at byte %d does not open", offset))
	}
	return plain, nil
}

// expandInto opens and decompresses frames until dst is full.
func (r *frameReader) expandInto(dst []byte) error {
	for len(dst) > 0 {
		size := r.chunk.PlainSize(r.frame)
		plain := dst[:size:size]
		var err error
		if r.chunk.sealedSize(r.frame)-crypto.FrameOverhead == size {
			_, err = r.next(plain)
		} else if short, openErr := r.next(nil); openErr != nil {
			err = openErr
		} else {
			err = expand(plain, short)
		}
		if err != nil {
			return err
		}
		dst = dst[size:]
	}
	return nil
}

// withFrames reads the frames from first up to end in one go.
func (s *Store) withFrames(c *Chunk, first, end int, use func(*frameReader) error) error {
	at := c.FrameRange(first, end)
	sealed := buffer.Get(int(at.End - at.Start))
	defer sealed.Release()
	cipher, err := s.readAt(c.Pack, sealed.B, at.Start)
	if err != nil {
		return err
	}
	return use(&frameReader{chunk: c, cipher: cipher, sealed: sealed.B, offset: at.Start, frame: first})
}

// So much at a time stays in a core's cache between reading and opening it.
const readStride = 16 * FrameSize

// ReadFrames verifies the frames from first on into dst, whose length must be their plain size.
func (s *Store) ReadFrames(c *Chunk, first int, dst []byte) error {
	for part := range slices.Chunk(dst, readStride) {
		end := first + FrameCount(len(part))
		if err := s.withFrames(c, first, end, func(r *frameReader) error { return r.expandInto(part) }); err != nil {
			return err
		}
		first = end
	}
	return nil
}

// OpenFrames is ReadFrames for sealed bytes from elsewhere, which it overwrites.
func (s *Store) OpenFrames(c *Chunk, first int, sealed, dst []byte) error {
	cipher := s.handles.key.FrameCipher(c.Pack[:])
	r := frameReader{chunk: c, cipher: cipher, sealed: sealed, offset: c.FrameRange(first, first).Start, frame: first}
	return r.expandInto(dst)
}

func expand(plain, short []byte) error {
	if ok, n, err := minlz.IsMinLZ(short); ok && err == nil && n == len(plain) {
		if _, err := minlz.Decode(plain, short); err == nil {
			return nil
		}
	}
	return codec.Damaged("a frame", "it does not decompress")
}

// Check verifies all of a chunk's frames.
func (s *Store) Check(c *Chunk) error {
	return s.withFrames(c, 0, FrameCount(int(c.Length)), func(r *frameReader) (err error) {
		for err == nil && len(r.sealed) > 0 {
			_, err = r.next(nil)
		}
		return err
	})
}

// CheckWritten is Check for whether writing the chunk was completed: it accepts frames that were moved as damaged.
func (s *Store) CheckWritten(c *Chunk) error {
	return s.withFrames(c, 0, FrameCount(int(c.Length)), func(r *frameReader) error {
		scratch := make([]byte, 0, min(c.Length, FrameSize))
		for len(r.sealed) > 0 {
			sealed, offset, frame := r.sealed[:c.sealedSize(r.frame)], r.offset, r.frame
			if _, err := r.next(scratch); err != nil {
				if _, lostErr := r.cipher.Open(scratch, sealed, offset, c.place(&r.place, frame|lostFrame)); lostErr != nil {
					return err
				}
			}
		}
		return nil
	})
}

// Move appends a copy of a chunk, which the caller must [Store.Settle].
// Damaged frames stay damaged, and the others stay readable.
func (s *Store) Move(c Chunk, held *int64) (moved Chunk, err error) {
	frames := make([][]byte, FrameCount(int(c.Length)))
	err = s.withFrames(&c, 0, len(frames), func(r *frameReader) (err error) {
		for i := range frames {
			frames[i], _ = r.next(nil) // nil marks it as damaged
		}
		moved, err = s.append(c, frames, held)
		return err
	})
	return moved, err
}
