package pack

import (
	"errors"
	"fmt"
	"io"

	"github.com/klauspost/compress/s2"

	"github.com/larderfs/larder/cache/internal/buffer"
	"github.com/larderfs/larder/cache/internal/codec"
	"github.com/larderfs/larder/crypto"
)

// Put compresses, seals and appends a chunk. The caller must [Store.Settle] it.
func (s *Store) Put(sum crypto.Sum, plain []byte, held *int64) (Chunk, error) {
	c := Chunk{Sum: sum, Length: uint32(len(plain))}
	squeezed := buffer.Get(len(plain) + s2.MaxEncodedLen(FrameSize) - FrameSize)
	defer squeezed.Release()
	frames := make([][]byte, FrameCount(len(plain)))
	sizes := make([]uint16, len(frames))
	spare := squeezed.B
	for i := range frames {
		frames[i] = plain[i*FrameSize:][:c.PlainSize(i)]
		// A small gain is not worth decompressing at each read.
		if short := s2.Encode(spare, frames[i]); len(short) < len(frames[i])-len(frames[i])/16 {
			frames[i], spare, c.Frames = short, spare[len(short):], sizes
		}
		sizes[i] = uint16(len(frames[i]))
	}
	return s.append(c, frames, held)
}

// append seals frames at the end of the active pack. A nil frame is stored as
// zeros, which never open.
func (s *Store) append(c Chunk, frames [][]byte, held *int64) (Chunk, error) {
	size := c.StoredSize()
	paid := min(size, *held)
	h, offset, err := s.allocate(size, paid)
	if err != nil {
		return Chunk{}, err
	}
	c.Pack, c.Offset = h.id, uint32(offset)
	out := buffer.Get(int(size))
	defer out.Release()
	sealed := out.B[:0]
	var p place
	for i, frame := range frames {
		if frame == nil {
			sealed = append(sealed, make([]byte, c.sealedSize(i))...)
			continue
		}
		sealed = h.cipher.Seal(sealed, frame, offset+int64(len(sealed)), c.place(&p, i))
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

// eachSealed reads the frames from first up to end in one go. It gives visit
// a function that opens the frame into a buffer, or in place for nil.
func (s *Store) eachSealed(c *Chunk, first, end int, into []byte, visit func(frame int, open opener) error) error {
	h, err := s.handles.acquire(c.Pack)
	if err != nil {
		return err
	}
	defer s.handles.release(h)
	offset := int64(c.Offset) + int64(c.span(0, first))
	n, err := h.file.ReadAt(into, offset)
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	clear(into[n:])
	var p place
	var frame int
	var sealed []byte
	open := func(dst []byte) ([]byte, error) {
		if dst == nil {
			dst = sealed
		}
		plain, err := h.cipher.Open(dst[:0], sealed, offset, c.place(&p, frame))
		if err != nil {
			return nil, codec.Damaged("pack "+c.Pack.String(), fmt.Sprintf("the frame at byte %d does not open", offset))
		}
		return plain, nil
	}
	for frame = first; frame < end; frame++ {
		sealed, into = into[:c.sealedSize(frame)], into[c.sealedSize(frame):]
		if err := visit(frame, open); err != nil {
			return err
		}
		offset += int64(len(sealed))
	}
	return nil
}

type opener func(dst []byte) ([]byte, error)

// ReadFrames verifies the frames from first on into dst, whose length must be their plain size.
func (s *Store) ReadFrames(c *Chunk, first int, dst []byte) error {
	end := first + FrameCount(len(dst))
	sealed := buffer.Get(c.span(first, end))
	defer sealed.Release()
	return s.eachSealed(c, first, end, sealed.B, func(frame int, open opener) error {
		size := c.PlainSize(frame)
		plain := dst[(frame-first)*FrameSize:][:size:size]
		if c.sealedSize(frame)-crypto.FrameOverhead == size {
			_, err := open(plain)
			return err
		}
		short, err := open(nil)
		if err != nil {
			return err
		}
		return expand(plain, short)
	})
}

func expand(plain, short []byte) error {
	if n, err := s2.DecodedLen(short); err == nil && n == len(plain) {
		if _, err := s2.Decode(plain, short); err == nil {
			return nil
		}
	}
	return codec.Damaged("a frame", "it does not decompress")
}

// Check verifies all of a chunk's frames.
func (s *Store) Check(c *Chunk) error {
	sealed := buffer.Get(int(c.StoredSize()))
	defer sealed.Release()
	return s.eachSealed(c, 0, FrameCount(int(c.Length)), sealed.B, func(_ int, open opener) error {
		_, err := open(nil)
		return err
	})
}

// Move appends a copy of a chunk, which the caller must [Store.Settle].
// Damaged frames stay damaged, and the others stay readable.
func (s *Store) Move(c Chunk, held *int64) (Chunk, error) {
	sealed := buffer.Get(int(c.StoredSize()))
	defer sealed.Release()
	frames := make([][]byte, FrameCount(int(c.Length)))
	err := s.eachSealed(&c, 0, len(frames), sealed.B, func(frame int, open opener) error {
		frames[frame], _ = open(nil) // nil marks it as damaged
		return nil
	})
	if err != nil {
		return Chunk{}, err
	}
	return s.append(c, frames, held)
}
