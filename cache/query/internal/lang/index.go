package lang

import (
	"cmp"
	"iter"
	"slices"

	"github.com/larderfs/larder/cache/query/internal/match"
)

// The work of a search is bounded, in steps of some tens of nanoseconds. Giving up is a miss.
const (
	stepsPerProof  = 200_000
	stepsPerSearch = 2_000_000
	maxCombined    = 32
)

// An Index finds the cached answers that cover a query, among those of one collection.
// The zero value is empty. It is not safe for concurrent use.
type Index[K comparable] struct {
	entries []*entry[K] // smallest first, then newest first
	byID    map[K]*entry[K]
	added   int64
}

type entry[K comparable] struct {
	id           K
	count, added int64
	filter       *match.Filter
	demands      match.Demands
	fields       *projection
	sorted       bool
	usesText     bool
	window       bool // it covers nothing, and is here to explain a miss
}

func (e *entry[K]) compare(other *entry[K]) int {
	return cmp.Or(cmp.Compare(e.count, other.count), cmp.Compare(other.added, e.added))
}

// Add notes that the answer of q is cached under id, with count documents. It replaces what id had.
func (x *Index[K]) Add(id K, q *Query, count int64) {
	x.Remove(id)
	if len(q.phases) != 1 {
		return
	}
	if x.byID == nil {
		x.byID = map[K]*entry[K]{}
	}
	x.added++
	ph := q.phases[0]
	e := &entry[K]{id, count, x.added, ph.filter, ph.filter.Demands(), q.widened, ph.order != nil, ph.filter.ComparesText(), ph.isWindow()}
	i, _ := slices.BinarySearchFunc(x.entries, e, (*entry[K]).compare)
	x.entries, x.byID[id] = slices.Insert(x.entries, i, e), e
}

// Remove forgets an answer, if it is there.
func (x *Index[K]) Remove(id K) {
	if e := x.byID[id]; e != nil {
		i, _ := slices.BinarySearchFunc(x.entries, e, (*entry[K]).compare)
		x.entries = slices.Delete(x.entries, i, i+1)
		delete(x.byID, id)
	}
}

// A Search limits the answers that Find may take.
type Search[K comparable] struct {
	Collated bool         // the collection has a default collation, or may have
	Single   bool         // do not combine answers
	Usable   func(K) bool // nil: all are
}

// The reasons for a miss, from the farthest to the nearest.
const (
	noCover = iota
	gaveUp
	hadWindow
	lacksFields
	otherOrder
	collation
	unusable
	none
)

var reasons = [...]string{
	noCover:     "no cached query covers its filter",
	gaveUp:      "the search for a cover took too much work",
	hadWindow:   "a cached query covers its filter, but had a skip or a limit",
	lacksFields: "a cached query covers its filter, but lacks fields that it needs",
	otherOrder:  "it skips or limits in the collection's own order, which no cached answer has",
	collation:   "the collection's default collation may compare strings differently",
	unusable:    "the cached answer that covers it has expired",
}

// Find returns the smallest answer that covers q, or else several whose union by _id does, or else why there is none.
func (x *Index[K]) Find(q *Query, s Search[K]) (ids []K, why string) {
	switch {
	case q.class == Uncached:
		return nil, "it may give another answer each time, so it is never cached"
	case q.class == ServerOnly:
		return nil, q.declined.Error()
	case len(x.entries) == 0:
		return nil, reasons[noCover]
	case s.Collated && q.usesText:
		return nil, reasons[collation]
	}
	f := finder[K]{Search: s, entries: x.entries, query: q, steps: stepsPerSearch}
	f.ownOrder = q.phases[0].order == nil && slices.ContainsFunc(q.phases, (*phase).isWindow)
	if ids = f.find(); ids != nil {
		return ids, ""
	}
	return nil, reasons[f.nearest]
}

// A finder is one search.
type finder[K comparable] struct {
	Search[K]
	entries  []*entry[K]
	query    *Query
	ownOrder bool // which documents the query returns depends on the order they come in
	steps    int
	prover   match.Prover
	nearest  int
}

func (f *finder[K]) find() []K {
	filter := f.query.phases[0].filter
	// A cover holds each case of the filter. One case is quick to test, and rules out most answers.
	sample := f.gap(filter, nil)
	if sample == nil { // it matches nothing
		sample = filter
	}
	var partial *entry[K]
	for e := range f.holding(sample) {
		obstacle := f.obstacle(e)
		if obstacle == none && partial == nil {
			partial = e
		}
		if obstacle > f.nearest && f.prove((*match.Prover).Implies, filter, e) {
			if f.nearest = obstacle; obstacle == none {
				return []K{e.id}
			}
		}
	}
	if partial == nil || f.Single || f.ownOrder {
		return nil
	}
	return f.combine(filter, partial)
}

// combine adds the smallest answer for each case of the filter that is still open, then drops those that became needless.
func (f *finder[K]) combine(filter *match.Filter, first *entry[K]) (ids []K) {
	chosen := []*entry[K]{first}
	for open := f.gap(filter, chosen); open != nil; open = f.gap(filter, chosen) {
		next := f.smallestHolding(open)
		if next == nil || len(chosen) == maxCombined || slices.Contains(chosen, next) {
			return nil
		}
		chosen = append(chosen, next)
	}
	for i := len(chosen) - 2; i >= 0; i-- {
		if fewer := slices.Delete(slices.Clone(chosen), i, i+1); f.gap(filter, fewer) == nil {
			chosen = fewer
		}
	}
	for _, e := range chosen {
		ids = append(ids, e.id)
	}
	return ids
}

// holding yields the answers whose filter holds one case of the query's, smallest first.
func (f *finder[K]) holding(one *match.Filter) iter.Seq[*entry[K]] {
	return func(yield func(*entry[K]) bool) {
		offers := one.Offers()
		for _, e := range f.entries {
			if offers.Meet(e.demands) && f.prove((*match.Prover).Follows, one, e) && !yield(e) {
				return
			}
		}
	}
}

func (f *finder[K]) smallestHolding(one *match.Filter) *entry[K] {
	for e := range f.holding(one) {
		if f.obstacle(e) == none {
			return e
		}
	}
	return nil
}

// obstacle tells what, apart from its filter, keeps an answer from being used.
func (f *finder[K]) obstacle(e *entry[K]) int {
	switch {
	case e.window:
		return hadWindow
	case !e.fields.holdsAll(f.query.needs) || !e.fields.supplies(f.query.phases[0].projection):
		return lacksFields
	case e.sorted && f.ownOrder:
		return otherOrder
	case e.usesText && f.Collated:
		return collation
	case f.Usable != nil && !f.Usable(e.id):
		return unusable
	}
	return none
}

func (f *finder[K]) prove(method func(*match.Prover, *match.Filter, *match.Filter) bool, given *match.Filter, e *entry[K]) bool {
	defer f.settle(f.grant())
	return method(&f.prover, given, e.filter)
}

// gap returns a case of the filter that the chosen answers may not hold, or nil.
func (f *finder[K]) gap(filter *match.Filter, chosen []*entry[K]) *match.Filter {
	filters := make([]*match.Filter, len(chosen))
	for i, e := range chosen {
		filters[i] = e.filter
	}
	defer f.settle(f.grant())
	return f.prover.Gap(filter, match.Any(filters...))
}

// grant gives the prover its share of the work that is left, and settle takes back what it did not use.
func (f *finder[K]) grant() int {
	f.prover.Steps = min(f.steps, stepsPerProof)
	return f.prover.Steps
}

func (f *finder[K]) settle(granted int) {
	if f.steps -= granted - f.prover.Steps; f.prover.Steps <= 0 {
		f.nearest = max(f.nearest, gaveUp)
	}
}
