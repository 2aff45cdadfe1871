package match

import (
	"encoding/binary"
	"hash/maphash"
	"math"
	"slices"

	"go.mongodb.org/mongo-driver/v2/bson"

	"github.com/larderfs/larder/cache/query/internal/value"
)

// Demands and Offers rule out most proofs without following a pointer, which is what a search of
// thousands of filters spends its time on. They prove nothing: a mistake here can only cause a miss.
type (
	// Demands are clauses, one after another. To imply the filter, some test of each clause must be implied.
	Demands []sketch
	// Offers are the tests that a filter makes. Nil meets every demand.
	Offers []sketch
)

const maxSketches = 32

// A sketch is roughly the values that pass a leaf's test.
type sketch struct {
	low, high   uint64 // the starts of their sort keys
	hashes      uint64 // a bit for each value
	root, field uint32 // hashes of the path's first name, and of all of it
	anything    bool   // of an offer: it may imply any test below its root
	endsClause  bool   // of a demand
}

var sketchSeed = maphash.MakeSeed()

func (f *Filter) sketch() sketch {
	s := sketch{
		high: math.MaxUint64, hashes: math.MaxUint64, anything: f.negated || f.inner != nil,
		root: uint32(maphash.String(sketchSeed, f.path[0])), field: uint32(maphash.String(sketchSeed, f.field)),
	}
	const belowRank = 1<<56 - 1
	switch {
	case f.op == in:
		s.low, s.high, s.hashes = keyStart(f.values[0]), keyStart(f.values[len(f.values)-1]), 0
		var key []byte
		for _, v := range f.values {
			key = value.AppendKey(key[:0], v)
			s.hashes |= 1 << (maphash.Bytes(sketchSeed, key) % 64)
		}
	case f.op == greater && f.operand.Type != bson.TypeMinKey:
		s.low = keyStart(f.operand)
		s.high = s.low | belowRank
	case f.op == less && f.operand.Type != bson.TypeMaxKey:
		s.high = keyStart(f.operand)
		s.low = s.high &^ belowRank
	}
	return s
}

func keyStart(v value.Value) uint64 {
	return binary.BigEndian.Uint64(append(value.AppendKey(nil, v), make([]byte, 8)...))
}

// Demands returns some of what it takes to imply the filter.
func (f *Filter) Demands() (all Demands) {
	for _, clause := range f.clauses() {
		if len(all)+len(clause) <= maxSketches {
			all = append(all, clause...)
			all[len(all)-1].endsClause = true
		}
	}
	return slices.Clip(all)
}

// clauses are never empty.
func (f *Filter) clauses() (all [][]sketch) {
	switch {
	case f.op == and:
		for _, part := range f.parts {
			all = append(all, part.clauses()...)
		}
	case f.op == or && len(f.parts) > 0:
		var either []sketch
		for _, part := range f.parts {
			own := part.clauses()
			if len(own) == 0 {
				return nil
			}
			equality := slices.IndexFunc(own, func(clause []sketch) bool { return clause[0].hashes != math.MaxUint64 })
			either = append(either, own[max(equality, 0)]...)
		}
		return [][]sketch{either}
	case f.isLeaf() && !f.negated:
		return [][]sketch{{f.sketch()}}
	}
	return all
}

// Offers sketches a filter that has no alternatives.
func (f *Filter) Offers() Offers {
	facts := f.facts()
	if len(facts) > maxSketches || slices.ContainsFunc(facts, func(fact *Filter) bool { return !fact.isLeaf() }) {
		return nil
	}
	offers := Offers{}
	for _, fact := range facts {
		offers = append(offers, fact.sketch())
	}
	return offers
}

// Meet is false only if the filter that made the offers cannot be shown to imply the other.
func (offers Offers) Meet(demands Demands) bool {
	if offers == nil {
		return true
	}
	met := false
	for i := range demands {
		d := &demands[i]
		for j := 0; j < len(offers) && !met; j++ {
			o := &offers[j]
			met = o.root == d.root && (o.anything || o.field == d.field && d.low <= o.low && o.high <= d.high && o.hashes&^d.hashes == 0)
		}
		if d.endsClause && !met {
			return false
		}
		met = met && !d.endsClause
	}
	return true
}
