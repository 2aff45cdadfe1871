package record

import (
	"encoding/binary"
	"math"
	"slices"

	"github.com/larderfs/larder/cache/internal/codec"
	"github.com/larderfs/larder/cache/internal/pack"
)

// SlotSize divides a file into slots. No chunk reaches across two.
const SlotSize = pack.MaxChunkSize

// Slot maps one part of a file onto chunks.
type Slot struct {
	// Gap is the number of empty slots right before it. With it a hole is
	// explicit, and a lost record is not mistaken for one.
	Gap     uint64
	Extents Extents
}

// Encode gives, with varints for all numbers:
//
//	gap | number of chunks | each: sum 16, length |
//	each extent: distance from the last, length, chunk's number from 1 and offset in it, or 0 if reserved
func (s Slot) Encode() []byte {
	chunks := s.Extents.Chunks()
	b := make([]byte, 0, 8+20*len(chunks)+8*len(s.Extents))
	b = binary.AppendUvarint(binary.AppendUvarint(b, s.Gap), uint64(len(chunks)))
	for _, c := range chunks {
		b = binary.AppendUvarint(append(b, c.Sum[:]...), uint64(c.Length))
	}
	end := 0
	for _, e := range s.Extents {
		b = binary.AppendUvarint(binary.AppendUvarint(b, uint64(e.Start-end)), uint64(e.Len()))
		b = binary.AppendUvarint(b, uint64(slices.Index(chunks, e.Chunk)+1))
		if e.HasChunk() {
			b = binary.AppendUvarint(b, uint64(e.Offset))
		}
		end = e.End
	}
	return b
}

// DecodeSlot is the inverse of [Slot.Encode].
func DecodeSlot(b []byte) (Slot, error) {
	r := codec.NewReader(b)
	s := Slot{Gap: r.Varint(math.MaxInt64 / SlotSize)}
	chunks := make([]ChunkRef, 1+r.Varint(uint64(len(b))))
	for i := 1; i < len(chunks); i++ {
		r.Fill(chunks[i].Sum[:])
		chunks[i].Length = int(r.Varint(SlotSize))
		r.Require(chunks[i].Length > 0)
	}
	for end := 0; r.More(); {
		e := Extent{Start: end + int(r.Varint(SlotSize))}
		e.End = e.Start + int(r.Varint(SlotSize))
		e.Chunk, e.Offset = chunks[r.Varint(uint64(len(chunks)-1))], e.Start
		if e.HasChunk() {
			e.Offset = int(r.Varint(SlotSize))
			r.Require(e.Offset+e.Len() <= e.Chunk.Length)
		}
		r.Require(e.Start < e.End && e.End <= SlotSize)
		s.Extents, end = append(s.Extents, e), e.End
	}
	return s, r.Finish("a slot")
}
