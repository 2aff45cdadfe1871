package record

import (
	"slices"
	"sort"

	"github.com/larderfs/larder/crypto"
)

// ChunkRef names a chunk. Length is its plain size.
type ChunkRef struct {
	Sum    crypto.Sum
	Length int
}

// Extent says that a slot's bytes from Start up to End are a chunk's, from
// Offset on. With no chunk they are reserved, and read as zeros.
type Extent struct {
	Start, End int
	Chunk      ChunkRef
	Offset     int
}

// Reserve is an extent with no chunk.
func Reserve(start, end int) Extent { return Extent{Start: start, End: end, Offset: start} }

// Len is the number of bytes that it maps.
func (e Extent) Len() int { return e.End - e.Start }

// HasChunk tells data from reserved room.
func (e Extent) HasChunk() bool { return e.Chunk.Length > 0 }

func (e Extent) clip(start, end int) Extent {
	start, end = max(start, e.Start), min(end, e.End)
	return Extent{Start: start, End: end, Chunk: e.Chunk, Offset: e.Offset + start - e.Start}
}

func (e Extent) continuesIn(next Extent) bool {
	return e.End == next.Start && e.Chunk == next.Chunk && e.Offset+e.Len() == next.Offset
}

// Extents are in order and do not overlap. Methods that return Extents may
// reuse the receiver, as those of package slices do, except for Within.
type Extents []Extent

// overlap returns the extents from i up to j that touch a range.
func (es Extents) overlap(start, end int) (i, j int) {
	i = sort.Search(len(es), func(k int) bool { return es[k].End > start })
	j = sort.Search(len(es), func(k int) bool { return es[k].Start >= end })
	return i, max(i, j)
}

// Within returns a copy of the parts inside a range.
func (es Extents) Within(start, end int) Extents {
	if start >= end {
		return nil
	}
	i, j := es.overlap(start, end)
	parts := make(Extents, 0, j-i)
	for _, e := range es[i:j] {
		parts = append(parts, e.clip(start, end))
	}
	return parts
}

// Cut makes a range a hole.
func (es Extents) Cut(start, end int) Extents {
	i, j := es.overlap(start, end)
	if i == j || start >= end {
		return es
	}
	left := make([]Extent, 0, 2)
	if es[i].Start < start {
		left = append(left, es[i].clip(0, start))
	}
	if es[j-1].End > end {
		left = append(left, es[j-1].clip(end, es[j-1].End))
	}
	return slices.Replace(es, i, j, left...)
}

// Put lays e over what was there.
func (es Extents) Put(e Extent) Extents {
	es = es.Cut(e.Start, e.End)
	i, j := es.overlap(e.Start, e.End)
	if i > 0 && es[i-1].continuesIn(e) {
		i--
		e.Start, e.Offset = es[i].Start, es[i].Offset
	}
	if j < len(es) && e.continuesIn(es[j]) {
		e.End = es[j].End
		j++
	}
	return slices.Replace(es, i, j, e)
}

// Holes returns the parts of a range that are not mapped, as reserved extents.
func (es Extents) Holes(start, end int) Extents {
	var holes Extents
	for _, e := range append(es.Within(start, end), Reserve(end, end)) {
		if e.Start > start {
			holes = append(holes, Reserve(start, e.Start))
		}
		start = e.End
	}
	return holes
}

// Chunks lists each chunk once.
func (es Extents) Chunks() []ChunkRef {
	var chunks []ChunkRef
	for _, e := range es {
		if e.HasChunk() && !slices.Contains(chunks, e.Chunk) {
			chunks = append(chunks, e.Chunk)
		}
	}
	return chunks
}

// Sizes counts the bytes with a chunk, and those without.
func (es Extents) Sizes() (data, reserved int64) {
	for _, e := range es {
		if e.HasChunk() {
			data += int64(e.Len())
		} else {
			reserved += int64(e.Len())
		}
	}
	return data, reserved
}

// Waste compares the size of the chunks with what is shown of them.
func (es Extents) Waste() Waste {
	live, _ := es.Sizes()
	dead := -live
	for _, c := range es.Chunks() {
		dead += int64(c.Length)
	}
	return Waste{Dead: max(dead, 0), Live: live}
}

// Data drops the reserved extents.
func (es Extents) Data() Extents {
	return slices.DeleteFunc(es, func(e Extent) bool { return !e.HasChunk() })
}
