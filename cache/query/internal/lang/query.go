// Package lang is MongoDB's query language as a cache needs it: it parses a query file, runs the query
// on documents, and finds the cached answers that hold all it needs. It does no I/O and keeps no documents.
package lang

import (
	"errors"
	"fmt"

	"go.mongodb.org/mongo-driver/v2/bson"

	"github.com/larderfs/larder/cache/query/internal/extjson"
	"github.com/larderfs/larder/cache/query/internal/match"
	"github.com/larderfs/larder/cache/query/internal/value"
)

// MaxSize is the most bytes that a query file may have.
const MaxSize = 4 << 20

// bytesPerPathPart is a map in the projection, and one in the widened projection.
const bytesPerPathPart = 512

// A Class says who can answer a query, and for how long.
type Class int

// The classes of query.
const (
	Local      Class = iota // it can be run here, so other answers can cover it
	ServerOnly              // its answer serves only the identical query
	Uncached                // its answer may differ from run to run
)

// A Query is a valid, read-only query. It is safe for concurrent use.
type Query struct {
	class    Class
	declined error
	key      string
	request  Request

	// The rest is set only for a Local query.
	phases    []*phase
	needs     []path      // the fields that it filters or sorts on, in its first phase
	widened   *projection // the fields of its answer, if that has one phase
	nullPaths []path
	usesText  bool  // a collation could change its result
	compiled  int64 // bytes
}

// A phase is what one find can do, in this order. A pipeline that is more than a find has several.
type phase struct {
	filter      *match.Filter
	order       order
	skip, limit int64
	projection  *projection // nil: all fields

	filters []value.Value // as written
}

func (ph *phase) isWindow() bool { return ph.skip > 0 || ph.limit > 0 }

// A Request is what to ask a server: a pipeline if that is not nil, or else a find.
type Request struct {
	Pipeline                 []bson.Raw
	Filter, Projection, Sort bson.Raw // the last two may be nil
	Skip, Limit              int64    // 0: none
}

// Parse reads a query file as it was saved. Its error is an *extjson.Error.
func Parse(saved []byte) (*Query, error) {
	if len(saved) > MaxSize {
		return nil, &extjson.Error{Line: 1, Column: 1, Cause: fmt.Sprintf("the query file is larger than %d MiB", MaxSize>>20)}
	}
	parsed, err := extjson.Parse(saved)
	if err != nil {
		return nil, err
	}
	return compile(parsed.Value, parsed.ErrorAt)
}

// FromKey returns the query that had this Key.
func FromKey(key string) (*Query, error) {
	root := bson.Raw(key)
	if _, err := extjson.AppendLine(nil, root); err != nil {
		return nil, errors.New("the key of a cached query is damaged")
	}
	return compile(value.Document(root).Get("q"), func(_ value.Value, cause string) *extjson.Error { return &extjson.Error{Cause: cause} })
}

// Class tells who can answer the query.
func (q *Query) Class() Class { return q.class }

// Declined is nil for a Local query. Otherwise it names what only a server can evaluate.
func (q *Query) Declined() error { return q.declined }

// Key is the same for the identical query, however it is spelled. It holds the query in the clear.
func (q *Query) Key() string { return q.key }

// Memory is about the most bytes that the query holds. A pattern of a few characters can take a megabyte.
func (q *Query) Memory() int64 { return 8*int64(len(q.key)) + q.compiled }

// Request returns what to ask a server for the query's answer, which may hold more fields than its result.
func (q *Query) Request() Request { return q.request }

func compile(root value.Value, errorAt func(value.Value, string) *extjson.Error) (*Query, error) {
	var p parser
	phases, request := p.query(root)
	var effects effects
	if p.Invalid != nil || p.Declined != nil {
		effects.scan(root)
	}
	for _, note := range []*match.Note{effects.refused, p.Invalid} {
		if note != nil {
			return nil, errorAt(note.At, note.Cause)
		}
	}
	q := &Query{request: request}
	if p.Declined != nil {
		q.class, q.declined = ServerOnly, errorAt(p.Declined.At, p.Declined.Cause+" needs a MongoDB server")
		if effects.varies {
			q.class = Uncached
		}
		q.key = request.key()
		return q, nil
	}
	q.plan(phases)
	if q.compiled = p.Memory() + bytesPerPathPart*int64(p.pathParts); q.widened != nil {
		for _, at := range q.needs {
			q.compiled += bytesPerPathPart * int64(len(at)-1) // a condition pays for the last
		}
	}
	return q, nil
}

// plan fills in a Local query.
func (q *Query) plan(phases []*phase) {
	first := phases[0]
	q.phases, q.needs = phases, first.needs()
	for _, ph := range phases {
		q.nullPaths = append(q.nullPaths, ph.filter.NullPaths()...)
		q.usesText = q.usesText || ph.order != nil || ph.filter.ComparesText()
	}
	if len(phases) > 1 {
		q.key = q.request.key()
		return
	}
	q.request = Request{Filter: first.writtenFilter(), Projection: first.projection.spec(), Sort: first.order.spec(), Skip: first.skip, Limit: first.limit}
	q.key = q.request.key()
	q.widened = first.projection.widen(q.needs)
	q.request.Projection = q.widened.spec()
}

// needs returns the fields that must be whole for the filter and the sort to see what they would in the collection.
func (ph *phase) needs() (paths []path) {
	for _, tested := range ph.filter.Paths() {
		paths = append(paths, projectable(tested))
	}
	for _, key := range ph.order {
		paths = append(paths, projectable(key.path[:1])) // an element that lacks the rest of the path sorts as null
	}
	return paths
}

func (ph *phase) writtenFilter() bson.Raw {
	switch len(ph.filters) {
	case 0:
		return value.End(value.Begin(nil), 0)
	case 1:
		return ph.filters[0].Data
	}
	return value.Single("$and", value.Array(ph.filters...)).Data
}

// key writes the request as a query file would hold it.
func (r Request) key() string {
	if r.Pipeline != nil {
		stages := make([]value.Value, len(r.Pipeline))
		for i, stage := range r.Pipeline {
			stages[i] = value.Document(stage)
		}
		return string(value.Single("q", value.Array(stages...)).Data)
	}
	find := value.AppendField(value.Begin(nil), "filter", value.Document(r.Filter))
	if r.Projection != nil {
		find = value.AppendField(find, "projection", value.Document(r.Projection))
	}
	if r.Sort != nil {
		find = value.AppendField(find, "sort", value.Document(r.Sort))
	}
	find = value.AppendField(value.AppendField(find, "skip", value.Int64(r.Skip)), "limit", value.Int64(r.Limit))
	return string(value.Single("q", value.Document(value.End(find, 0))).Data)
}
