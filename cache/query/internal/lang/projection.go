package lang

import (
	"maps"
	"slices"
	"strings"

	"go.mongodb.org/mongo-driver/v2/bson"

	"github.com/larderfs/larder/cache/query/internal/match"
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

// A projectionParser gathers the fields of a projection, and what they say about its kind.
type projectionParser struct {
	*parser
	inFind             bool
	fields             fieldTree
	included, excluded bool // of fields but _id
	id                 value.Value
}

func (p *parser) projection(spec value.Value, inFind bool) *projection {
	if !spec.IsDocument() || spec.Len() == 0 {
		p.Fail(spec, "a projection must be an object with at least one field")
		return nil
	}
	pp := projectionParser{parser: p, inFind: inFind, fields: fieldTree{}}
	pp.object(spec, nil)
	pr := &projection{including: pp.included || !pp.excluded && pp.id.Truthy(), fields: pp.fields}
	if _, named := pr.fields["_id"]; !named && pr.including {
		pr.fields.add(idPath)
	} else if pp.id.Type != value.Missing && pp.id.Truthy() != pr.including {
		delete(pr.fields, "_id")
	}
	return pr
}

func (p *projectionParser) object(spec value.Value, parent path) {
	for f := spec.Fields(); f.Next(); {
		name, positional := strings.CutSuffix(string(f.Name), ".$")
		if positional && p.inFind {
			p.Decline(f.Value, "the positional projection operator $")
		} else {
			name = string(f.Name)
		}
		at, ok := p.path(f.Value, parent, name)
		switch {
		case !ok:
		case f.IsDocument() && f.Len() == 0:
			p.Fail(f.Value, "%s has an empty object for its projection", match.Name(name))
		case f.IsDocument() && (f.FirstName() == "" || isFieldName(strings.SplitN(f.FirstName(), ".", 2)[0])):
			p.object(f.Value, at)
		default:
			p.field(at, f.Value)
		}
	}
}

func (p *projectionParser) field(at path, v value.Value) {
	name := match.Name(strings.Join(at, "."))
	if _, touches := p.fields.find(at); touches {
		p.Fail(v, "the path %s collides with another in the projection", name)
	}
	p.fields.add(at)
	isFlag, operator := v.IsNumber() || v.Type == bson.TypeBoolean, v.FirstName()
	switch {
	case isFlag && slices.Equal(at, idPath):
		p.id = v
	case isFlag:
		p.included, p.excluded = p.included || v.Truthy(), p.excluded || !v.Truthy()
	case v.IsDocument() && v.Len() > 1:
		p.Fail(v, "an expression must be an object with one operator")
	case operator == "$meta" || p.inFind && (operator == "$slice" || operator == "$elemMatch"):
		p.Decline(v, "the projection operator "+operator)
	case operator == "$elemMatch":
		p.Fail(v, "$elemMatch can project only in a find")
	case operator != "":
		p.included = true
		p.Decline(v, "a computed projection with "+match.Name(operator))
	default:
		p.included = true
		p.Decline(v, "a computed projection of "+name)
	}
	if p.included && p.excluded {
		p.Fail(v, "a projection cannot both include and exclude fields, except _id")
	}
}
