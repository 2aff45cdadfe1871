package lang

import (
	"maps"
	"slices"
	"strings"

	"go.mongodb.org/mongo-driver/v2/bson"

	"github.com/larderfs/larder/cache/query/internal/value"
)

// A projection includes only its fields, or all but them. A nil one keeps everything. Here _id is a field like any other.
type projection struct {
	including bool
	fields    fieldTree
}

// A fieldTree is paths of which none starts another. Nil is the end of a path.
type fieldTree map[string]fieldTree

// find reports whether a path of the tree is all or the start of at, and whether at leads into the tree at all.
func (t fieldTree) find(at path) (within, touches bool) {
	for _, name := range at {
		next, ok := t[name]
		if next == nil {
			return ok, ok
		}
		t = next
	}
	return false, true
}

// add puts a path in, in place of those that it starts.
func (t fieldTree) add(at path) {
	for _, name := range at[:len(at)-1] {
		next, ok := t[name]
		if ok && next == nil {
			return
		}
		if !ok {
			next = fieldTree{}
			t[name] = next
		}
		t = next
	}
	t[at[len(at)-1]] = nil
}

// paths lists the tree in order of name.
func (t fieldTree) paths(parent path) (all []path) {
	for _, name := range slices.Sorted(maps.Keys(t)) {
		if at := append(slices.Clip(parent), name); t[name] == nil {
			all = append(all, at)
		} else {
			all = append(all, t[name].paths(at)...)
		}
	}
	return all
}

// inside reports whether each of the tree's paths is, or lies below, one of outer's.
func (t fieldTree) inside(outer fieldTree) bool {
	for name, below := range t {
		if around, ok := outer[name]; !ok || around != nil && (below == nil || !below.inside(around)) {
			return false
		}
	}
	return true
}

// overlaps reports whether a path of either tree starts one of the other.
func (t fieldTree) overlaps(other fieldTree) bool {
	for name, below := range t {
		if beside, ok := other[name]; ok && (below == nil || beside == nil || below.overlaps(beside)) {
			return true
		}
	}
	return false
}

// holdsAll reports whether the values at these paths come through unchanged.
func (pr *projection) holdsAll(paths []path) bool {
	return pr == nil || !slices.ContainsFunc(paths, func(at path) bool {
		within, touches := pr.fields.find(at)
		return pr.including && !within || !pr.including && touches
	})
}

// supplies reports whether wanted gives the same after this projection as without it.
func (pr *projection) supplies(wanted *projection) bool {
	switch {
	case pr == nil || wanted == nil:
		return pr == nil
	case pr.including:
		return wanted.including && wanted.fields.inside(pr.fields)
	case wanted.including:
		return !wanted.fields.overlaps(pr.fields)
	}
	return pr.fields.inside(wanted.fields)
}

// widen returns a projection that also holds _id and the needed paths.
func (pr *projection) widen(needs []path) *projection {
	if pr == nil || slices.ContainsFunc(needs, func(at path) bool { return len(at) == 0 }) {
		return nil
	}
	needed := fieldTree{}
	for _, at := range append([]path{idPath}, needs...) {
		needed.add(at)
	}
	wide := &projection{including: pr.including, fields: fieldTree{}}
	if pr.including {
		wide.fields = needed
	}
	for _, at := range pr.fields.paths(nil) {
		if _, touches := needed.find(at); pr.including || !touches {
			wide.fields.add(at)
		}
	}
	if len(wide.fields) == 0 {
		return nil
	}
	return wide
}

// spec writes the projection for a server.
func (pr *projection) spec() bson.Raw {
	if pr == nil {
		return nil
	}
	spec := value.Begin(nil)
	if _, ok := pr.fields["_id"]; pr.including && !ok {
		spec = value.AppendField(spec, "_id", flag(false))
	}
	for _, at := range pr.fields.paths(nil) {
		spec = value.AppendField(spec, strings.Join(at, "."), flag(pr.including))
	}
	return value.End(spec, 0)
}

func flag(on bool) value.Value {
	if on {
		return value.Int32(1)
	}
	return value.Int32(0)
}

// apply appends what is left of a document or an array.
func (pr *projection) apply(dst []byte, v value.Value, fields fieldTree) []byte {
	start, index := len(dst), 0
	dst = value.Begin(dst)
	for f := v.Fields(); f.Next(); {
		below, named := fields, true
		if !v.IsArray() {
			below, named = fields[string(f.Name)]
		}
		descend := below != nil && (f.IsDocument() || f.IsArray())
		if !descend && (named && below == nil) != pr.including {
			continue
		}
		kept := f.Value
		if descend {
			kept.Data = nil
		}
		if v.IsArray() {
			dst = value.AppendElement(dst, index, kept)
			index++
		} else {
			dst = value.AppendField(dst, f.Name, kept)
		}
		if descend {
			dst = pr.apply(dst, f.Value, below)
		}
	}
	return value.End(dst, start)
}
