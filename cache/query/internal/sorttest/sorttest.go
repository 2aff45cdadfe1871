// Package sorttest is a plain sort for tests of queries, which shares no code with the real one.
package sorttest

import (
	"bytes"
	"iter"
	"slices"

	"go.mongodb.org/mongo-driver/v2/bson"
)

// Documents is a stream that ends at its first error.
type Documents = iter.Seq2[bson.Raw, error]

// InMemory is a lang.Sorter with no bound on its memory.
func InMemory(in Documents, key func(dst []byte, doc bson.Raw) ([]byte, error), _ int64) Documents {
	type row struct{ key, doc []byte }
	return func(yield func(bson.Raw, error) bool) {
		var rows []row
		for doc, err := range in {
			next := row{doc: bytes.Clone(doc)}
			if err == nil {
				next.key, err = key(nil, doc)
			}
			if err != nil {
				yield(nil, err)
				return
			}
			rows = append(rows, next)
		}
		slices.SortStableFunc(rows, func(a, b row) int { return bytes.Compare(a.key, b.key) })
		for _, next := range rows {
			if !yield(next.doc, nil) {
				return
			}
		}
	}
}
