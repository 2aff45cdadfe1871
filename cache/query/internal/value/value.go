// Package value reads, compares and builds BSON values in MongoDB's order, without allocating.
package value

import (
	"bytes"
	"encoding/binary"
	"math"
	"strconv"

	"go.mongodb.org/mongo-driver/v2/bson"
)

// Missing is the type of the zero Value, which stands for a field that is not there.
const Missing bson.Type = 0

// A Value is a BSON value: a slice of the document that it came from.
type Value struct {
	Type bson.Type
	Data []byte
}

// Null is BSON's null.
var Null = Value{Type: bson.TypeNull}

// Document returns doc as a Value.
func Document(doc []byte) Value { return Value{bson.TypeEmbeddedDocument, doc} }

// IsDocument reports whether v is a document.
func (v Value) IsDocument() bool { return v.Type == bson.TypeEmbeddedDocument }

// IsArray reports whether v is an array.
func (v Value) IsArray() bool { return v.Type == bson.TypeArray }

// IsText reports whether v is a string, or a symbol, which compares as one.
func (v Value) IsText() bool { return v.Type == bson.TypeString || v.Type == bson.TypeSymbol }

// Text returns the content of a string, a symbol or code.
func (v Value) Text() []byte { return v.Data[4 : len(v.Data)-1] }

// Regex returns the parts of a regular expression.
func (v Value) Regex() (pattern, flags []byte) {
	pattern, flags, _ = bytes.Cut(v.Data[:len(v.Data)-1], []byte{0})
	return pattern, flags
}

// Binary returns the parts of binary data.
func (v Value) Binary() (subtype byte, data []byte) { return v.Data[4], v.Data[5:] }

// Scoped returns the parts of code with a scope.
func (v Value) Scoped() (code, scope Value) {
	end := 4 + size(bson.TypeString, v.Data[4:])
	return Value{bson.TypeJavaScript, v.Data[4:end]}, Document(v.Data[end:])
}

// Int returns an int32, an int64, a date's milliseconds or a timestamp's bits.
func (v Value) Int() int64 {
	if v.Type == bson.TypeInt32 {
		return int64(int32(binary.LittleEndian.Uint32(v.Data)))
	}
	return int64(binary.LittleEndian.Uint64(v.Data))
}

// Float returns a double.
func (v Value) Float() float64 { return math.Float64frombits(binary.LittleEndian.Uint64(v.Data)) }

// Truthy reports whether MongoDB takes v for true: all but false, zero, null and undefined.
func (v Value) Truthy() bool {
	switch v.Type {
	case Missing, bson.TypeNull, bson.TypeUndefined:
		return false
	case bson.TypeBoolean:
		return v.Data[0] != 0
	}
	n, whole, fits := v.Truncate()
	return n != 0 || !whole || !fits
}

// A Cursor steps through the fields of a document or the elements of an array.
type Cursor struct {
	Name []byte
	Value
	rest []byte
}

// Fields returns a cursor that stands before the first field of a document or an array.
func (v Value) Fields() Cursor {
	if len(v.Data) < 5 {
		return Cursor{}
	}
	return Cursor{rest: v.Data[4:]}
}

// Next moves to the next field. It stops early at malformed BSON, which Whole then tells.
func (c *Cursor) Next() bool {
	rest := c.rest
	if len(rest) < 3 {
		return false
	}
	end := 1
	for end < len(rest) && rest[end] != 0 { // names are too short for IndexByte to pay
		end++
	}
	if end >= len(rest)-1 {
		return false
	}
	kind, data := bson.Type(rest[0]), rest[end+1:]
	n := size(kind, data)
	if n < 0 || n >= len(data) {
		return false
	}
	c.Name, c.Type, c.Data, c.rest = rest[1:end], kind, data[:n], data[n:]
	return true
}

// Whole reports whether the cursor has reached the proper end of its document.
func (c *Cursor) Whole() bool { return len(c.rest) == 1 && c.rest[0] == 0 }

// size returns the length of the value at the start of data, or -1 if it is malformed.
func size(kind bson.Type, data []byte) int {
	switch kind {
	case bson.TypeNull, bson.TypeUndefined, bson.TypeMinKey, bson.TypeMaxKey:
		return 0
	case bson.TypeBoolean:
		return 1
	case bson.TypeInt32:
		return 4
	case bson.TypeDouble, bson.TypeInt64, bson.TypeDateTime, bson.TypeTimestamp:
		return 8
	case bson.TypeObjectID:
		return 12
	case bson.TypeDecimal128:
		return 16
	case bson.TypeString, bson.TypeSymbol, bson.TypeJavaScript:
		return prefixed(data, 1, 4)
	case bson.TypeEmbeddedDocument, bson.TypeArray:
		return prefixed(data, 5, 0)
	case bson.TypeBinary:
		return prefixed(data, 0, 5)
	case bson.TypeDBPointer:
		return prefixed(data, 1, 16)
	case bson.TypeCodeWithScope:
		if n := prefixed(data, 14, 0); n > 0 {
			if code := prefixed(data[4:], 1, 4); code > 0 && 4+code+5 <= n {
				return n
			}
		}
	case bson.TypeRegex:
		if pattern := bytes.IndexByte(data, 0); pattern >= 0 {
			if flags := bytes.IndexByte(data[pattern+1:], 0); flags >= 0 {
				return pattern + flags + 2
			}
		}
	}
	return -1
}

func prefixed(data []byte, least, extra int) int {
	if len(data) < 4 {
		return -1
	}
	n := int(int32(binary.LittleEndian.Uint32(data)))
	if n < least || n > len(data)-extra {
		return -1
	}
	return n + extra
}

// Get returns the first field of that name in a document or an array, or the zero Value.
func (v Value) Get(name string) Value {
	for f := v.Fields(); f.Next(); {
		if string(f.Name) == name {
			return f.Value
		}
	}
	return Value{}
}

// Len counts the fields of a document or the elements of an array.
func (v Value) Len() (n int) {
	for f := v.Fields(); f.Next(); {
		n++
	}
	return n
}

// FirstName returns the name of a document's first field, or "" for anything else.
func (v Value) FirstName() string {
	if f := v.Fields(); v.IsDocument() && f.Next() {
		return string(f.Name)
	}
	return ""
}

// Descend follows a path from a document, and stops at the first array with the rest of the path.
func (v Value) Descend(path []string) (found Value, rest []string) {
	for i, name := range path {
		switch v = v.Get(name); {
		case v.IsArray() || i == len(path)-1:
			return v, path[i+1:]
		case !v.IsDocument():
			return Value{}, nil
		}
	}
	return v, nil
}

// Begin starts a document or an array at the end of dst. End needs the length that dst had.
func Begin(dst []byte) []byte { return append(dst, 0, 0, 0, 0) }

// End finishes the document or array that began at start.
func End(dst []byte, start int) []byte {
	dst = append(dst, 0)
	binary.LittleEndian.PutUint32(dst[start:], uint32(len(dst)-start))
	return dst
}

// AppendField appends a field. With no data in v, it appends the head of one.
func AppendField[Name string | []byte](dst []byte, name Name, v Value) []byte {
	return append(append(append(append(dst, byte(v.Type)), name...), 0), v.Data...)
}

// AppendElement is AppendField for an array.
func AppendElement(dst []byte, index int, v Value) []byte {
	return append(append(strconv.AppendInt(append(dst, byte(v.Type)), int64(index), 10), 0), v.Data...)
}

// Array returns an array of the values.
func Array(values ...Value) Value {
	data := Begin(nil)
	for i, v := range values {
		data = AppendElement(data, i, v)
	}
	return Value{bson.TypeArray, End(data, 0)}
}

// Single returns a document with one field.
func Single(name string, v Value) Value { return Document(End(AppendField(Begin(nil), name, v), 0)) }

// Int64 returns n as a Value.
func Int64(n int64) Value {
	return Value{bson.TypeInt64, binary.LittleEndian.AppendUint64(nil, uint64(n))}
}

// Double returns f as a Value.
func Double(f float64) Value {
	return Value{bson.TypeDouble, binary.LittleEndian.AppendUint64(nil, math.Float64bits(f))}
}

// Int32 returns n as a Value.
func Int32(n int32) Value {
	return Value{bson.TypeInt32, binary.LittleEndian.AppendUint32(nil, uint32(n))}
}
