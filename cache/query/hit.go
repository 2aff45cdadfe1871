package query

import (
	"bytes"
	"io"
	"time"

	"go.mongodb.org/mongo-driver/v2/bson"

	"github.com/larderfs/larder/cache/query/internal/lang"
	"github.com/larderfs/larder/cache/query/internal/rows"
)

func (r *run) fromExpired(found cover, cause error) error {
	r.source.tree.Mention(cause)
	r.Report.Stale, r.Report.Why = true, cause.Error()
	return r.fromCover(found)
}

func (r *run) fromCover(found cover) error {
	r.Report.Hit, r.Report.Covers = true, r.source.catalog.touch(found.answers)
	r.Report.CoveredBy = r.Report.Covers[0]
	return r.fromKept(found)
}

func (r *run) fromKept(found cover) error {
	r.Report.Kept = true
	var parts []func() io.Reader
	for _, a := range found.answers {
		parts, r.Answers = append(parts, a.rows), append(r.Answers, a.id)
	}
	sorter := rows.Sorter{Pool: r.source.pool, MayEvict: true}
	docs := r.untilCancelled(documentsOf(parts...))
	switch {
	case found.own:
		docs = r.fromOwn(docs, sorter)
	case r.source.isExports() || len(parts) == 1:
		docs = r.query.Run(docs, sorter.Sort)
	default:
		docs = r.query.Run(r.untilCancelled(unionByID(parts, sorter)), sorter.Sort)
	}
	return r.render(docs, time.Unix(0, found.answers[0].Asked))
}

// leavesSortToDo says whether the query's own answer is still in the export's order.
func (r *run) leavesSortToDo() bool {
	return r.source.isExports() && keepsFileOrder(r.query) && r.query.Request().Sort != nil
}

func (r *run) fromOwn(answer rows.Documents, sorter rows.Sorter) rows.Documents {
	if r.leavesSortToDo() {
		return r.query.Run(answer, sorter.Sort)
	}
	return r.query.Finish(answer)
}

// unionByID gives each document once, as the first answer that has it holds it.
func unionByID(parts []func() io.Reader, sorter rows.Sorter) rows.Documents {
	all := func(yield func(bson.Raw, error) bool) {
		for _, part := range parts {
			for doc, err := range documentsOf(part) {
				if !yield(doc, err) || err != nil {
					return
				}
			}
		}
	}
	idOf := func(dst []byte, doc bson.Raw) ([]byte, error) {
		id, _ := lang.AppendID(dst, doc) // the search takes no answer that lacks one
		return id, nil
	}
	return func(yield func(bson.Raw, error) bool) {
		var id, last []byte
		for doc, err := range sorter.Sort(all, idOf, 0) {
			if err == nil {
				last, id = id, last
				if id, _ = idOf(id[:0], doc); bytes.Equal(id, last) {
					continue
				}
			}
			if !yield(doc, err) {
				return
			}
		}
	}
}
