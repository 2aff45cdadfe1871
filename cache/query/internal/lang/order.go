package lang

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"

	"go.mongodb.org/mongo-driver/v2/bson"

	"github.com/larderfs/larder/cache/query/internal/match"
	"github.com/larderfs/larder/cache/query/internal/value"
)

const maxSortKeys = 32 // as in MongoDB

// ErrData marks a query that fails on these documents, as it would in MongoDB.
var ErrData = errors.New("the documents cannot be sorted")

type order []sortKey

type sortKey struct {
	path       path
	descending bool
}

func (p *parser) order(spec value.Value, inFind bool) (o order) {
	if n := spec.Len(); !spec.IsDocument() || n == 0 || n > maxSortKeys {
		p.Fail(spec, "a sort must be an object of 1 to %d fields", maxSortKeys)
		return nil
	}
	for f := spec.Fields(); f.Next(); {
		direction, _ := lenientInt(f.Value)
		switch {
		case f.FirstName() == "$meta":
			p.Decline(f.Value, "a sort by $meta")
		case direction != 1 && direction != -1:
			p.Fail(f.Value, "the direction of %s must be 1 or -1", match.Name(f.Name))
		case inFind && string(f.Name) == "$natural":
			p.Decline(f.Value, "a sort by $natural")
		default:
			at, _ := p.path(f.Value, nil, string(f.Name))
			if slices.ContainsFunc(o, func(key sortKey) bool { return slices.Equal(key.path, at) }) {
				p.Fail(f.Value, "the sort names %s twice", match.Name(f.Name))
			}
			o = append(o, sortKey{at, direction < 0})
		}
	}
	return o
}

// spec writes the order for a server.
func (o order) spec() bson.Raw {
	if o == nil {
		return nil
	}
	spec := value.Begin(nil)
	for _, key := range o {
		direction := value.Int32(1)
		if key.descending {
			direction = value.Int32(-1)
		}
		spec = value.AppendField(spec, strings.Join(key.path, "."), direction)
	}
	return value.End(spec, 0)
}

// appendKey appends a document's sort key. As in MongoDB, that is the least of the keys that an index
// on these fields would hold: one for each element of an array, with fields under one array taken together.
func (o order) appendKey(dst []byte, doc bson.Raw) ([]byte, error) {
	var few [4]keyPart
	parts := few[:0]
	for _, key := range o {
		parts = append(parts, keyPart{rest: key.path})
	}
	return o.least(dst, len(dst), parts, value.Document(doc))
}

// A keyPart is how far one field of a sort has been followed.
type keyPart struct {
	value   value.Value // final once rest is empty
	rest    path
	inArray bool        // value is the array that is being taken apart
	indexed value.Value // that array, if rest starts with one of its indexes
}

// least follows the parts into doc, and leaves at dst[start:] the least of the keys below and the one already there.
func (o order) least(dst []byte, start int, parts []keyPart, doc value.Value) ([]byte, error) {
	array, whole, err := descend(parts, doc)
	switch {
	case err != nil:
		return dst, err
	case array.Type == value.Missing:
		return o.keepLesser(dst, start, parts), nil
	}
	for i := range parts {
		if part := &parts[i]; part.inArray && len(part.rest) > 0 && match.IsIndex(part.rest[0]) && array.Get(part.rest[0]).Type != value.Missing {
			part.indexed = array
		}
	}
	element := array.Fields()
	if !element.Next() { // an empty array sorts below null
		element.Value, whole = value.Value{Type: bson.TypeUndefined}, false
	}
	var few [4]keyPart
	for more := true; more && err == nil; more = element.Next() {
		branch := append(few[:0], parts...)
		for i := range branch {
			if part := &branch[i]; part.inArray && len(part.rest) == 0 && !whole {
				part.value = element.Value
			}
		}
		var below value.Value
		if element.IsDocument() {
			below = element.Value
		}
		dst, err = o.least(dst, start, branch, below)
	}
	return dst, err
}

// descend moves each part to its end or to the next array, which all must share.
// An array that an index led to straight from another array counts whole.
func descend(parts []keyPart, doc value.Value) (array value.Value, whole bool, err error) {
	for i := range parts {
		part := &parts[i]
		from, indexed := doc, part.indexed.Type != value.Missing
		if part.inArray = false; len(part.rest) == 0 {
			continue
		}
		if indexed {
			if doc.Get(part.rest[0]).Type != value.Missing {
				return array, false, fmt.Errorf("%w: %s is both an index and a field in one array", ErrData, part.rest[0])
			}
			from, whole = part.indexed, whole || part.indexed.Get(part.rest[0]).IsArray()
		}
		part.value, part.rest = from.Descend(part.rest)
		part.indexed, part.inArray = value.Value{}, part.value.IsArray()
		switch {
		case part.value.Type == value.Missing:
			part.value = value.Null
		case part.inArray && array.Type == value.Missing:
			array = part.value
		case part.inArray && &array.Data[0] != &part.value.Data[0]:
			return array, false, fmt.Errorf("%w: two of the sort's fields are parallel arrays", ErrData)
		}
	}
	return array, whole, nil
}

func (o order) keepLesser(dst []byte, start int, parts []keyPart) []byte {
	end := len(dst)
	for i, key := range o {
		from := len(dst)
		if dst = value.AppendKey(dst, parts[i].value); key.descending {
			value.Invert(dst[from:])
		}
	}
	if end == start || bytes.Compare(dst[end:], dst[start:end]) < 0 {
		return append(dst[:start], dst[end:]...)
	}
	return dst[:end]
}
