package value

import (
	"bytes"
	"cmp"
	"encoding/binary"

	"go.mongodb.org/mongo-driver/v2/bson"
)

var ranks = [256]byte{
	bson.TypeMinKey:    1,
	bson.TypeUndefined: 2, Missing: 2,
	bson.TypeNull:  3,
	bson.TypeInt32: 4, bson.TypeInt64: 4, bson.TypeDouble: 4, bson.TypeDecimal128: 4,
	bson.TypeString: 5, bson.TypeSymbol: 5,
	bson.TypeEmbeddedDocument: 6,
	bson.TypeArray:            7,
	bson.TypeBinary:           8,
	bson.TypeObjectID:         9,
	bson.TypeBoolean:          10,
	bson.TypeDateTime:         11,
	bson.TypeTimestamp:        12,
	bson.TypeRegex:            13,
	bson.TypeDBPointer:        14,
	bson.TypeJavaScript:       15,
	bson.TypeCodeWithScope:    16,
	bson.TypeMaxKey:           17,
}

// Rank returns the place of a type in BSON's order. Types that compare by value share one.
func Rank(kind bson.Type) byte { return ranks[kind] }

// Compare orders two values as MongoDB does with no collation.
func Compare(a, b Value) int {
	switch {
	case ranks[a.Type] != ranks[b.Type]:
		return cmp.Compare(ranks[a.Type], ranks[b.Type])
	case a.IsNumber():
		return compareNumbers(a, b)
	case a.IsText():
		return bytes.Compare(a.Text(), b.Text())
	case a.IsDocument() || a.IsArray():
		return compareFields(a, b)
	}
	var x, y [64]byte
	return bytes.Compare(appendBareKey(x[:0], a), appendBareKey(y[:0], b))
}

func compareFields(a, b Value) int {
	for x, y := a.Fields(), b.Fields(); ; {
		switch moreX, moreY := x.Next(), y.Next(); {
		case !moreX && !moreY:
			return 0
		case !moreX:
			return -1
		case !moreY:
			return 1
		}
		if order := cmp.Or(cmp.Compare(ranks[x.Type], ranks[y.Type]), bytes.Compare(x.Name, y.Name)); order != 0 {
			return order
		}
		if order := Compare(x.Value, y.Value); order != 0 {
			return order
		}
	}
}

// AppendKey appends bytes that order as Compare does. No key is the start of another, so keys can be joined and inverted.
func AppendKey(dst []byte, v Value) []byte { return appendBareKey(append(dst, ranks[v.Type]), v) }

func appendBareKey(dst []byte, v Value) []byte {
	switch v.Type {
	case bson.TypeInt32, bson.TypeInt64, bson.TypeDouble, bson.TypeDecimal128:
		return appendNumberKey(dst, v)
	case bson.TypeString, bson.TypeSymbol, bson.TypeJavaScript:
		for _, c := range v.Text() {
			if dst = append(dst, c); c == 0 {
				dst = append(dst, 0xff)
			}
		}
		return append(dst, 0, 0)
	case bson.TypeEmbeddedDocument, bson.TypeArray:
		for f := v.Fields(); f.Next(); {
			dst = appendBareKey(append(append(append(dst, ranks[f.Type]), f.Name...), 0), f.Value)
		}
		return append(dst, 0)
	case bson.TypeBinary, bson.TypeDBPointer:
		return append(binary.BigEndian.AppendUint32(dst, uint32(len(v.Data))), v.Data[4:]...)
	case bson.TypeDateTime:
		return binary.BigEndian.AppendUint64(dst, uint64(v.Int())^1<<63)
	case bson.TypeTimestamp:
		return binary.BigEndian.AppendUint64(dst, uint64(v.Int()))
	case bson.TypeCodeWithScope:
		code, scope := v.Scoped()
		return appendBareKey(appendBareKey(dst, code), scope)
	}
	return append(dst, v.Data...)
}

// Invert turns a key into one that sorts the other way.
func Invert(key []byte) {
	for i := range key {
		key[i] = ^key[i]
	}
}
