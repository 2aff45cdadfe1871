package query

import (
	"crypto/rand"
	"io"
	"strings"
	"time"

	"github.com/larderfs/larder/cache/query/internal/lang"
	"github.com/larderfs/larder/cache/query/internal/rows"
	"github.com/larderfs/larder/cache/query/internal/spool"
)

// fromSource asks the source, and keeps its answer if that fits.
func (r *run) fromSource() (err error) {
	s, asked := r.source, time.Now()
	a := &answer{id: rand.Text(), query: r.query, label: label{
		Source: s.catalog.source, Collection: r.asker.collection, Name: r.asker.name,
		Asked: asked.UnixNano(), KeySize: int64(len(r.query.Key())),
	}}
	if a.Traits, err = s.db.describe(r.ctx, a.Collection); err != nil {
		return err
	}
	s.catalog.noticeLost(&Evicted{}) // those did not go for this query
	s.catalog.unpinGone(func(path string) bool {
		collection, name, _ := strings.Cut(path, "/")
		return s.exists(r.ctx, collection, name)
	})
	allowance := s.catalog.allowance(a)
	if r.query.Class() == lang.Uncached {
		allowance = -1
	}
	held, err := s.pool.Fill(r.contentOf(a), spool.Terms{Key: a.id, MayEvict: true, Enough: func() bool { return a.Count > allowance }})
	if err != nil {
		return err
	}
	if a.Used = time.Now().UnixNano(); !held.Whole || !held.Keep(a.note()) {
		r.inputs = append(r.inputs, held.Close)
		return r.fromUnkept(a, held, asked)
	}
	held.Close()
	item, err := s.catalog.shelf.Open(a.id)
	if err != nil {
		return err
	}
	found := cover{answers: []opened{{a, item}}, own: true}
	r.inputs = append(r.inputs, found.close)
	s.catalog.admit(a, &r.Report.Evicted)
	return r.fromKept(found)
}

// contentOf yields an answer's item, and describes it in the answer's label.
func (r *run) contentOf(a *answer) spool.Content {
	return func(yield func([]byte, error) bool) {
		a.Count, a.LacksID = 0, false
		if !yield([]byte(a.query.Key()), nil) {
			return
		}
		var encoded, id []byte
		for row, err := range r.source.db.ask(r.ctx, a.Collection, a.Traits, a.query) {
			if err != nil {
				yield(nil, err)
				return
			}
			if a.Count++; row.Position == 0 && !a.LacksID { // a position serves in its place
				var found bool
				id, found = lang.AppendID(id[:0], row.Document)
				a.LacksID = !found
			}
			if encoded = rows.Append(encoded[:0], row); !yield(encoded, nil) {
				return
			}
		}
	}
}

// fromUnkept serves an answer that is not kept, and evicts nothing for it.
func (r *run) fromUnkept(a *answer, held *spool.Held, asked time.Time) error {
	if r.leavesSortToDo() { // a sort may need several passes, which only the export can give
		held.Close()
		e := r.source.db.(exports)
		return r.render(r.query.Run(e.documents(r.ctx, a.Collection, a.Traits), e.sorter.Sort), asked)
	}
	if _, err := io.CopyN(io.Discard, held, a.KeySize); err != nil {
		return err
	}
	return r.render(r.query.Finish(r.untilCancelled(documentsOf(func() io.Reader { return held }))), asked)
}
