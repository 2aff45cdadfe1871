package match

import (
	"bytes"
	"slices"
	"strings"

	"go.mongodb.org/mongo-driver/v2/bson"

	"github.com/larderfs/larder/cache/query/internal/value"
)

func (p *Prover) leafFollows(given, goal *Filter) bool {
	switch {
	case given.negated && goal.negated:
		return p.witnesses(goal, given)
	case given.negated: // {a: {$ne: null}} shows that a exists, and {a: {$exists: false}} that a is null
		missing := value.Value{}
		return len(given.path) == 1 && given.field == goal.field &&
			(goal.op == exists && given.test(missing) || given.op == exists && goal.test(missing))
	}
	return !goal.negated && p.witnesses(given, goal)
}

// witnesses reports whether a document with a value that passes a's test has one that passes b's. It ignores negation.
func (p *Prover) witnesses(a, b *Filter) bool {
	if a.field == b.field && len(a.path) == len(b.path) && p.subset(a, b) {
		return true
	}
	// An element that passes a $elemMatch is also on the plain path, unless an index leads to it.
	if a.inner == nil || a.path == nil || !strings.HasPrefix(b.field, a.field) || slices.ContainsFunc(b.path, IsIndex) {
		return false
	}
	onElement := *b
	onElement.negated, onElement.path, onElement.field = false, nil, ""
	switch {
	case a.op == elementValue && a.field == b.field && b.op < size:
	case a.op == elementFields && len(b.path) > len(a.path) && b.field[len(a.field)] == '.':
		onElement.path, onElement.field = b.path[len(a.path):], b.field[len(a.field)+1:]
	default:
		return false
	}
	return !b.test(value.Value{}) && p.Follows(a.inner, &onElement)
}

// IsIndex reports whether a name in a path may be taken as an array's index.
func IsIndex(name string) bool { return name != "" && strings.Trim(name, "0123456789") == "" }

// subset reports whether each value that passes a's test passes b's.
func (p *Prover) subset(a, b *Filter) bool {
	switch {
	case b.op == exists:
		return !a.test(value.Value{})
	case a.op == in:
		return b.op < size && !slices.ContainsFunc(a.values, func(v value.Value) bool { return !p.passes(v, a, b) })
	case b.op == hasType:
		return a.passingTypes()&^b.types == 0
	case a.op != b.op:
		return false
	}
	switch a.op {
	case less, greater:
		return p.spend(len(a.operand.Data)/bytesPerStep) && boundWithin(a, b)
	case regex:
		return bytes.Equal(a.operand.Data, b.operand.Data)
	case bitTest:
		return a.bits.all == b.bits.all && a.bits.set == b.bits.set && slices.Equal(a.bits.positions, b.bits.positions)
	case elementValue, elementFields:
		return p.Implies(a.inner, b.inner)
	}
	return a.numbers == b.numbers
}

// bytesPerStep makes long values count as more work.
const bytesPerStep = 64

// passes reports whether all that equals v, one of a's values, passes b's test.
func (p *Prover) passes(v value.Value, a, b *Filter) bool {
	steps := 1 + len(v.Data)/bytesPerStep
	switch b.op {
	case regex:
		steps += len(v.Data) * len(b.operand.Data) / bytesPerStep
	case bitTest:
		steps += len(b.bits.positions) / bytesPerStep
	}
	switch {
	case !p.spend(steps):
		return false
	case v.Type == bson.TypeNull: // it stands for a missing field too
		return b.test(v) && b.test(value.Value{}) && (b.op == in || len(a.path) < 2)
	case b.op == hasType:
		return typesLike(v)&^b.types == 0
	}
	return b.test(v)
}

func boundWithin(a, b *Filter) bool {
	x, y := a.operand, b.operand
	if value.Rank(x.Type) != value.Rank(y.Type) || x.IsNaN() != y.IsNaN() {
		return false
	}
	order := value.Compare(x, y)
	if a.op == less {
		order = -order
	}
	return order > 0 || order == 0 && (b.inclusive || !a.inclusive)
}

// passingTypes returns at least the types that can pass a leaf's test.
func (f *Filter) passingTypes() typeSet {
	switch {
	case f.op == hasType:
		return f.types
	case f.op >= size:
		return setOf(bson.TypeArray)
	case f.op == mod:
		return numberTypes
	case (f.op == less || f.op == greater) && f.operand.Type != bson.TypeNull && f.operand.Type != bson.TypeMinKey && f.operand.Type != bson.TypeMaxKey:
		return typesLike(f.operand)
	}
	return ^typeSet(0)
}

// typesLike returns the types that compare with v by value.
func typesLike(v value.Value) typeSet {
	switch {
	case v.IsNumber():
		return numberTypes
	case v.IsText():
		return textTypes
	}
	return setOf(v.Type)
}
