package shelf

import (
	"encoding/binary"

	"github.com/larderfs/larder/cache/internal/codec"
	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/cache/internal/record"
)

// entry is an item's record in the index: all that a sweep needs.
type entry struct {
	pinned bool
	label  pack.Chunk
	// content is where its chunks are stored, with neighbours joined.
	content []pack.Range
}

func (e entry) allRanges() []pack.Range { return append([]pack.Range{e.label.Range()}, e.content...) }

func (e entry) storedSize() (bytes int64) {
	for _, r := range e.allRanges() {
		bytes += r.End - r.Start
	}
	return bytes
}

// encode gives: pinned 1 | the label's chunk | each range: pack 16, start 4, end 4.
func (e entry) encode() []byte {
	b := []byte{0}
	if e.pinned {
		b[0] = 1
	}
	b = record.AppendChunk(b, e.label)
	for _, r := range e.content {
		b = binary.BigEndian.AppendUint32(append(b, r.Pack[:]...), uint32(r.Start))
		b = binary.BigEndian.AppendUint32(b, uint32(r.End))
	}
	return b
}

func decodeEntry(b []byte) (entry, error) {
	r := codec.NewReader(b)
	e := entry{pinned: r.Varint(1) == 1, label: record.ReadChunk(&r)}
	for r.More() {
		var at pack.Range
		r.Fill(at.Pack[:])
		at.Start, at.End = int64(r.Uint32()), int64(r.Uint32())
		e.content = append(e.content, at)
	}
	return e, r.Finish("a shelved item's record")
}

// label is the rest of what is known of an item. It is a chunk, so that the
// index stays small and an item with no content ages like any other.
type label struct {
	name   string
	note   []byte
	chunks []pack.Chunk
}

// encode gives: name's length varint | name | note's length varint | note | chunks.
func (l label) encode() []byte {
	b := record.AppendSized(record.AppendSized(nil, []byte(l.name)), l.note)
	for _, c := range l.chunks {
		b = record.AppendChunk(b, c)
	}
	return b
}

func decodeLabel(b []byte) (label, error) {
	r := codec.NewReader(b)
	l := label{name: string(record.ReadSized(&r)), note: record.ReadSized(&r)}
	for r.More() {
		l.chunks = append(l.chunks, record.ReadChunk(&r))
	}
	return l, r.Finish("a shelved item's label")
}
