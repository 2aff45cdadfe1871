// Package rows stores documents in a sequence, merges such sequences, and sorts within a memory limit.
package rows

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"io"
	"iter"
	"slices"

	"go.mongodb.org/mongo-driver/v2/bson"
)

// Row is a document with its place in an order.
type Row struct {
	Key      []byte
	Position uint64
	Document bson.Raw
}

// Rows yields rows, each valid until the next. An error ends it.
type Rows = iter.Seq2[Row, error]

// Documents is [Rows] for documents alone.
type Documents = iter.Seq2[bson.Raw, error]

func compare(a, b Row) int {
	if order := bytes.Compare(a.Key, b.Key); order != 0 {
		return order
	}
	return cmp.Compare(a.Position, b.Position)
}

// Append adds: position varint | key's length varint | document's length varint | key | document.
func Append(dst []byte, row Row) []byte {
	dst = binary.AppendUvarint(dst, row.Position)
	dst = binary.AppendUvarint(dst, uint64(len(row.Key)))
	dst = binary.AppendUvarint(dst, uint64(len(row.Document)))
	return append(append(dst, row.Key...), row.Document...)
}

// readAhead is one frame of a shelf's item.
const readAhead = 16 << 10

type reader struct {
	in     *bufio.Reader
	buffer []byte
	row    Row
}

// next gives [io.EOF] only between rows.
func (r *reader) next() (err error) {
	if r.row.Position, err = binary.ReadUvarint(r.in); err != nil {
		return err
	}
	var keySize, documentSize uint64
	if keySize, err = binary.ReadUvarint(r.in); err == nil {
		documentSize, err = binary.ReadUvarint(r.in)
	}
	if size := int(keySize + documentSize); err == nil {
		r.buffer = slices.Grow(r.buffer[:0], size)[:size]
		r.row.Key, r.row.Document = r.buffer[:keySize], r.buffer[keySize:]
		_, err = io.ReadFull(r.in, r.buffer)
	}
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}

// Merge reads what [Append] wrote. If each input is in order of key and position, so is the whole.
func Merge(inputs ...io.Reader) Rows {
	return func(yield func(Row, error) bool) {
		var queue []*reader // the least row is last
		advance := func(r *reader) bool {
			err := r.next()
			if err == nil {
				at, _ := slices.BinarySearchFunc(queue, r, func(a, b *reader) int { return compare(b.row, a.row) })
				queue = slices.Insert(queue, at, r)
			} else if !errors.Is(err, io.EOF) {
				yield(Row{}, err)
				return false
			}
			return true
		}
		for _, in := range inputs {
			if !advance(&reader{in: bufio.NewReaderSize(in, max(readAhead, 4*readAhead/len(inputs)))}) {
				return
			}
		}
		for len(queue) > 0 {
			least := queue[len(queue)-1]
			queue = queue[:len(queue)-1]
			if !yield(least.row, nil) || !advance(least) {
				return
			}
		}
	}
}
