package match

import (
	"bytes"
	"slices"

	"go.mongodb.org/mongo-driver/v2/bson"

	"github.com/larderfs/larder/cache/query/internal/value"
)

// Matches tests a document as MongoDB 8 does.
func (f *Filter) Matches(doc []byte) bool { return f.holds(value.Document(doc)) }

func (f *Filter) holds(v value.Value) bool {
	switch {
	case !f.isLeaf():
		decisive := f.op == or
		for _, part := range f.parts {
			if part.holds(v) == decisive {
				return decisive
			}
		}
		return !decisive
	case f.path == nil:
		return f.test(v) != f.negated
	}
	return f.inDocument(v, f.path) != f.negated
}

// inDocument reports whether any value on the path passes the test.
func (f *Filter) inDocument(doc value.Value, path []string) bool {
	v, rest := doc.Descend(path)
	if len(rest) > 0 {
		return f.inArray(v, rest)
	}
	if v.IsArray() && f.op < size {
		for element := v.Fields(); element.Next(); {
			if f.test(element.Value) {
				return true
			}
		}
	}
	return f.test(v)
}

// inArray takes the next name both as a field of each element and as an index.
func (f *Filter) inArray(array value.Value, path []string) bool {
	for element := array.Fields(); element.Next(); {
		indexed := string(element.Name) == path[0]
		switch {
		case element.IsDocument() && f.inDocument(element.Value, path),
			indexed && len(path) == 1 && f.test(element.Value),
			indexed && len(path) > 1 && element.IsDocument() && f.inDocument(element.Value, path[1:]),
			indexed && len(path) > 1 && element.IsArray() && f.inArray(element.Value, path[1:]):
			return true
		}
	}
	return false
}

// test is a leaf's test of one value, which may be missing.
func (f *Filter) test(v value.Value) bool {
	switch f.op {
	case in:
		_, found := slices.BinarySearchFunc(f.values, nullIfMissing(v), value.Compare)
		return found
	case less, greater:
		return f.within(nullIfMissing(v))
	case exists:
		return v.Type != value.Missing
	case hasType:
		return f.types.has(v.Type)
	case regex:
		return v.IsText() && f.pattern.Match(v.Text()) || v.Type == bson.TypeRegex && bytes.Equal(v.Data, f.operand.Data)
	case mod:
		n, _, fits := v.Truncate()
		return fits && n%f.numbers[0] == f.numbers[1]
	case bitTest:
		return f.bits.test(v)
	case size:
		return v.IsArray() && int64(v.Len()) == f.numbers[0]
	}
	if v.IsArray() {
		for element := v.Fields(); element.Next(); {
			if (f.op == elementValue || element.IsDocument() || element.IsArray()) && f.inner.holds(element.Value) {
				return true
			}
		}
	}
	return false
}

func nullIfMissing(v value.Value) value.Value {
	if v.Type == value.Missing {
		return value.Null
	}
	return v
}

// within compares only within a type, but for a bound of MinKey or MaxKey. NaN is neither above nor below a number.
func (f *Filter) within(v value.Value) bool {
	if value.Rank(v.Type) != value.Rank(f.operand.Type) {
		return f.op == less && f.operand.Type == bson.TypeMaxKey || f.op == greater && f.operand.Type == bson.TypeMinKey
	}
	if v.IsNaN() != f.operand.IsNaN() {
		return false
	}
	order := value.Compare(v, f.operand)
	return order == 0 && f.inclusive || order < 0 && f.op == less || order > 0 && f.op == greater
}

// A bitMask asks that all, or any, of its positions be set, or clear.
type bitMask struct {
	all, set  bool
	positions []int64
}

func (m *bitMask) test(v value.Value) bool {
	n, whole, fits := v.Truncate()
	if v.Type != bson.TypeBinary && (!whole || !fits) {
		return false
	}
	for _, position := range m.positions {
		set := n>>min(position, 63)&1 != 0 // the sign extends for ever
		if v.Type == bson.TypeBinary {
			_, data := v.Binary()
			set = position/8 < int64(len(data)) && data[position/8]>>(position%8)&1 != 0
		}
		if (set == m.set) != m.all {
			return !m.all
		}
	}
	return m.all
}
