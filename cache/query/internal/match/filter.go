// Package match parses MongoDB's filters, tests documents against them, and proves that one implies another.
package match

import (
	"regexp"
	"slices"

	"go.mongodb.org/mongo-driver/v2/bson"

	"github.com/larderfs/larder/cache/query/internal/value"
)

type operator uint8

const (
	and operator = iota // of nothing: true
	or                  // of nothing: false

	// These test each value on a path, and each element of an array at its end.
	in
	less
	greater
	exists
	hasType
	regex
	mod
	bitTest

	// These test only arrays, whole.
	size
	elementValue  // $elemMatch of operators
	elementFields // $elemMatch of fields
)

// A Filter is a tree of and and or. Its leaves ask whether some value on a path passes a test, or, negated, that none does.
// It never changes once parsed.
type Filter struct {
	op        operator
	negated   bool
	inclusive bool // of less and greater
	parts     []*Filter

	field string   // the path as written
	path  []string // nil in a $elemMatch of operators, where the element itself is tested

	operand value.Value   // of less and greater; for others, what tells two tests of a kind apart
	values  []value.Value // of in: sorted and distinct
	types   typeSet
	pattern *regexp.Regexp
	numbers [2]int64 // a size, or a divisor and a remainder
	bits    *bitMask
	inner   *Filter // of $elemMatch
}

// A typeSet has a bit for each BSON type.
type typeSet uint32

func setOf(kind bson.Type) typeSet {
	switch kind {
	case bson.TypeMinKey:
		return 1 << 30
	case bson.TypeMaxKey:
		return 1 << 31
	}
	return 1 << kind
}

func (s typeSet) has(kind bson.Type) bool { return s&setOf(kind) != 0 }

// All returns the filter that matches what each of the parts matches.
func All(parts ...*Filter) *Filter { return join(and, parts) }

// Any returns the filter that matches what any of the parts matches.
func Any(parts ...*Filter) *Filter { return join(or, parts) }

func join(op operator, parts []*Filter) *Filter {
	count := len(parts)
	for _, part := range parts {
		if part.op == op {
			count += len(part.parts) - 1
		}
	}
	flat := make([]*Filter, 0, count)
	for _, part := range parts {
		if part.op == op {
			flat = append(flat, part.parts...)
		} else {
			flat = append(flat, part)
		}
	}
	if len(flat) == 1 {
		return flat[0]
	}
	return &Filter{op: op, parts: flat}
}

func (f *Filter) isLeaf() bool { return f.op > or }

// not turns a filter that is still being parsed into its opposite. A copy at each level of nesting would take gigabytes.
func not(f *Filter) *Filter {
	switch f.op {
	case and:
		f.op = or
	case or:
		f.op = and
	default:
		f.negated = !f.negated
	}
	for _, part := range f.parts {
		not(part)
	}
	return f
}

// leaves calls visit for each leaf that is not inside a $elemMatch.
func (f *Filter) leaves(visit func(*Filter)) {
	if f.isLeaf() {
		visit(f)
	}
	for _, part := range f.parts {
		part.leaves(visit)
	}
}

// Paths returns the paths whose whole values decide whether a document matches. Any of them may hold an array index.
func (f *Filter) Paths() (paths [][]string) {
	f.leaves(func(leaf *Filter) {
		if leaf.isDottedNullTest() { // it sees the elements that a projection of the full path drops
			paths = append(paths, leaf.path[:1])
		} else {
			paths = append(paths, leaf.path)
		}
	})
	return paths
}

func (f *Filter) isDottedNullTest() bool { return len(f.path) > 1 && f.test(value.Value{}) }

// NullPaths returns the dotted paths with a test that a missing field passes.
// Where such a path meets an array, versions of MongoDB disagree.
func (f *Filter) NullPaths() (paths [][]string) {
	f.leaves(func(leaf *Filter) {
		if leaf.isDottedNullTest() || leaf.inner != nil && len(leaf.inner.NullPaths()) > 0 {
			paths = append(paths, leaf.path)
		}
	})
	return paths
}

// ComparesText reports whether a collation could change what the filter matches.
func (f *Filter) ComparesText() (found bool) {
	f.leaves(func(leaf *Filter) {
		found = found || slices.ContainsFunc(leaf.values, holdsText) ||
			(leaf.op == less || leaf.op == greater) && holdsText(leaf.operand) ||
			leaf.inner != nil && leaf.inner.ComparesText()
	})
	return found
}

func holdsText(v value.Value) bool {
	if v.IsDocument() || v.IsArray() {
		for f := v.Fields(); f.Next(); {
			if holdsText(f.Value) {
				return true
			}
		}
	}
	return v.IsText()
}
