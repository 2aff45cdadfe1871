package lang

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"go.mongodb.org/mongo-driver/v2/bson"

	"github.com/larderfs/larder/cache/query/internal/extjson"
	"github.com/larderfs/larder/cache/query/internal/sorttest"
)

func parse(t testing.TB, text string) *Query {
	t.Helper()
	q, err := Parse([]byte(text))
	if err != nil {
		t.Fatalf("%.300s: %v", text, err)
	}
	return q
}

func stream(docs []bson.Raw) Docs {
	return func(yield func(bson.Raw, error) bool) {
		for _, doc := range docs {
			if !yield(doc, nil) {
				return
			}
		}
	}
}

func collect(docs Docs) (all []bson.Raw, _ error) {
	for doc, err := range docs {
		if err != nil {
			return nil, err
		}
		all = append(all, bytes.Clone(doc))
	}
	return all, nil
}

func mustCollect(t testing.TB, docs Docs) []bson.Raw {
	t.Helper()
	all, err := collect(docs)
	if err != nil {
		t.Fatal(err)
	}
	return all
}

func documents(t testing.TB, text string) []bson.Raw {
	t.Helper()
	return mustCollect(t, extjson.Documents(strings.NewReader(text)))
}

func show(docs []bson.Raw) string {
	var text []byte
	for _, doc := range docs {
		text, _ = extjson.AppendLine(text, doc) // a malformed one is left out, and so differs
	}
	return string(text)
}

func same(a, b []bson.Raw, ordered bool) bool {
	if !ordered {
		compare := func(x, y bson.Raw) int { return bytes.Compare(x, y) }
		a, b = slices.SortedFunc(slices.Values(a), compare), slices.SortedFunc(slices.Values(b), compare)
	}
	return slices.EqualFunc(a, b, func(x, y bson.Raw) bool { return bytes.Equal(x, y) })
}

// A cache is the least that uses an Index as the real one does.
type cache struct {
	all     []bson.Raw
	index   Index[int]
	answers [][]bson.Raw
}

func (c *cache) add(t testing.TB, q *Query) {
	t.Helper()
	answer := mustCollect(t, q.Answer(stream(c.all), sorttest.InMemory))
	c.index.Add(len(c.answers), q, int64(len(answer)))
	c.answers = append(c.answers, answer)
}

func (c *cache) cold(q *Query) ([]bson.Raw, error) {
	return collect(q.Finish(q.Answer(stream(c.all), sorttest.InMemory)))
}

func (c *cache) covered(q *Query, ids []int) ([]bson.Raw, error) {
	var union []bson.Raw
	seen := map[string]bool{}
	for _, id := range ids {
		for _, doc := range c.answers[id] {
			if key, _ := AppendID(nil, doc); len(ids) == 1 || !seen[string(key)] {
				union, seen[string(key)] = append(union, doc), true
			}
		}
	}
	return collect(q.Run(stream(union), sorttest.InMemory))
}
