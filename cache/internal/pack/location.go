// Package pack keeps chunks in append-only files.
//
// A pack is nothing but sealed frames, end to end, under a key of its own.
// What they are is known from the index alone, so damage to a pack hits the
// frames that it lands in and no others.
package pack

import (
	"encoding/binary"
	"encoding/hex"

	"github.com/larderfs/larder/crypto"
)

// Sizes of plain data.
const (
	MaxChunkSize = 1 << 20
	FrameSize    = 16 << 10
)

// ID is a pack's random name, from which its key derives.
type ID [16]byte

func (id ID) String() string { return hex.EncodeToString(id[:]) }

// Tag is a hash of a pack's final bytes.
type Tag [8]byte

// Sent is a pack on the remote.
type Sent struct {
	ID   ID
	Tag  Tag
	Size int64
}

// Chunk is a chunk's name and where it is stored.
type Chunk struct {
	Sum    crypto.Sum
	Pack   ID
	Offset uint32
	// Length is its plain size.
	Length uint32
	// Frames holds each frame's size before sealing, or is nil if none is
	// compressed. A frame is compressed if that is less than its plain size.
	Frames []uint16
}

// FrameCount is the number of frames in length plain bytes.
func FrameCount(length int) int { return (length + FrameSize - 1) / FrameSize }

// MaxStoredSize is the most that a chunk of this length takes in a pack.
func MaxStoredSize(length int) int64 {
	return int64(length + FrameCount(length)*crypto.FrameOverhead)
}

// PlainSize is the size of a frame once opened.
func (c *Chunk) PlainSize(frame int) int { return min(FrameSize, int(c.Length)-frame*FrameSize) }

func (c *Chunk) sealedSize(frame int) int {
	if c.Frames == nil {
		return c.PlainSize(frame) + crypto.FrameOverhead
	}
	return int(c.Frames[frame]) + crypto.FrameOverhead
}

// span is the stored size of the frames from first up to end.
func (c *Chunk) span(first, end int) (size int) {
	for frame := first; frame < end; frame++ {
		size += c.sealedSize(frame)
	}
	return size
}

// StoredSize is what the chunk takes in its pack.
func (c *Chunk) StoredSize() int64 { return int64(c.span(0, FrameCount(int(c.Length)))) }

// FrameRange is where the frames from first up to end are stored.
func (c *Chunk) FrameRange(first, end int) Range {
	start := int64(c.Offset) + int64(c.span(0, first))
	return Range{c.Pack, start, start + int64(c.span(first, end))}
}

// Range is where the chunk is stored.
func (c *Chunk) Range() Range { return c.FrameRange(0, FrameCount(int(c.Length))) }

// RangeOf is where some of its plain bytes are stored.
func (c *Chunk) RangeOf(offset, length int) Range {
	return c.FrameRange(offset/FrameSize, FrameCount(offset+length))
}

// lostFrame is added to the number of a frame that stands in for a damaged one.
const lostFrame = 1 << 15

// place binds a frame to its chunk and its position in it.
type place [len(crypto.Sum{}) + 2]byte

func (c *Chunk) place(p *place, frame int) []byte {
	return binary.BigEndian.AppendUint16(append(p[:0], c.Sum[:]...), uint16(frame))
}
