package lang

import (
	"fmt"
	"iter"
	"math"
	"strings"

	"go.mongodb.org/mongo-driver/v2/bson"

	"github.com/larderfs/larder/cache/query/internal/match"
	"github.com/larderfs/larder/cache/query/internal/value"
)

// Docs is a stream of well-formed documents, each valid only until the next. An error is its last item.
type Docs = iter.Seq2[bson.Raw, error]

// A Sorter sorts documents by the bytes of their keys, and keeps the order of equal ones.
// Only the first keep are read, or all if that is 0.
type Sorter func(in Docs, key func(dst []byte, doc bson.Raw) ([]byte, error), keep int64) Docs

// Run gives the result of a Local query from a whole collection, or from an answer that covers it.
func (q *Query) Run(docs Docs, sort Sorter) Docs {
	if q.class != Local {
		return func(yield func(bson.Raw, error) bool) { yield(nil, q.declined) }
	}
	for _, ph := range q.phases {
		docs = ph.projection.run(ph.choose(docs, sort))
	}
	return docs
}

// Answer gives, from a whole collection, what a server gives for the Request of a Local query.
func (q *Query) Answer(all Docs, sort Sorter) Docs {
	if len(q.phases) != 1 {
		return q.Run(all, sort)
	}
	return q.widened.run(q.phases[0].choose(all, sort))
}

// Finish turns the query's own answer into its result, by dropping the fields that only the cache wanted.
func (q *Query) Finish(answer Docs) Docs {
	if len(q.phases) != 1 {
		return answer
	}
	return q.phases[0].projection.run(answer)
}

// Vet returns why a server's answer that covers the query must not be used for it, if so.
// It reads the answer only if the query has a null test on a dotted path.
func (q *Query) Vet(cover Docs) error {
	if len(q.nullPaths) == 0 {
		return nil
	}
	for doc, err := range cover {
		if err != nil {
			return err
		}
		for _, at := range q.nullPaths {
			if v, _ := value.Document(doc).Descend(at); v.IsArray() {
				return fmt.Errorf("a null test on %s meets an array, which versions of MongoDB treat differently", match.Name(strings.Join(at, ".")))
			}
		}
	}
	return nil
}

// AppendID appends a key that is equal for equal values of _id. It reports whether the document has one.
func AppendID(dst []byte, doc bson.Raw) ([]byte, bool) {
	id := value.Document(doc).Get("_id")
	return value.AppendKey(dst, id), id.Type != value.Missing
}

// choose filters, sorts, skips and limits.
func (ph *phase) choose(docs Docs, sort Sorter) Docs {
	chosen := func(yield func(bson.Raw, error) bool) {
		for doc, err := range docs {
			if (err != nil || ph.filter.Matches(doc)) && !yield(doc, err) {
				return
			}
		}
	}
	if ph.order != nil {
		var keep int64
		if ph.limit > 0 && ph.skip <= math.MaxInt64-ph.limit {
			keep = ph.skip + ph.limit
		}
		chosen = sort(chosen, ph.order.appendKey, keep)
	}
	if !ph.isWindow() {
		return chosen
	}
	return func(yield func(bson.Raw, error) bool) {
		var seen int64
		for doc, err := range chosen {
			if seen++; (err != nil || seen > ph.skip) && (!yield(doc, err) || seen-ph.skip == ph.limit) {
				return
			}
		}
	}
}

func (pr *projection) run(docs Docs) Docs {
	if pr == nil {
		return docs
	}
	return func(yield func(bson.Raw, error) bool) {
		var projected []byte
		for doc, err := range docs {
			if err != nil {
				yield(nil, err)
				return
			}
			if projected = pr.apply(projected[:0], value.Document(doc), pr.fields); !yield(projected, nil) {
				return
			}
		}
	}
}
