package query

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"go.mongodb.org/mongo-driver/v2/bson"

	"github.com/larderfs/larder/cache/internal/inner"
	"github.com/larderfs/larder/cache/query/internal/lang"
	"github.com/larderfs/larder/cache/query/internal/rows"
	"github.com/larderfs/larder/cache/query/internal/spool"
)

const (
	// A request that fails only after this long has met silence, which the next need not wait through.
	slowFailure   = 3 * time.Second
	probePatience = time.Second
	// maxAttempts bounds the retries for an answer that is damaged, or an export that changes.
	maxAttempts = 3
)

// run is one run of a query. Its context ends when nobody wants the result any more.
type run struct {
	source  *Source
	ctx     context.Context
	asker   queryFile
	query   *lang.Query
	started time.Time

	lastRun
	// Either err or result is set; stream too, if the result is not held whole.
	err    error
	result *spool.Held
	stream *stream
	// inputs free what the result is made from.
	inputs []func()
}

func (s *Source) newRun(ctx context.Context, f queryFile) *run {
	return &run{source: s, ctx: ctx, asker: f, started: time.Now()}
}

// isSaved says whether the query is a file in the collection's folder.
func (r *run) isSaved() bool { return r.asker.attr.Ino != 0 }

// do takes the outcome of reading the query.
func (r *run) do(text []byte, err error) *run {
	if err == nil {
		err = r.attempt(text)
	}
	if errors.Is(err, lang.ErrData) {
		err = failure{errInvalid, err.Error()}
	}
	if r.err = err; r.stream == nil {
		r.freeInputs()
		r.lastRun = r.ended(err)
	}
	r.remember(r.lastRun)
	if r.isSaved() && r.Report.Kept {
		if err := r.source.catalog.holdIfPinned(r.asker.path(), r.Answers); err != nil {
			r.source.tree.Mention(err)
		}
	}
	return r
}

func (r *run) parse(text []byte) (err error) {
	r.query, err = lang.Parse(text)
	if r.source.isExports() && err == nil {
		err = r.query.Declined()
	}
	if err != nil {
		return failure{errInvalid, err.Error()}
	}
	if r.isSaved() {
		r.source.adopt(r.ctx, r.asker, r.query)
	}
	return nil
}

// attempt turns a panic into an error: no query or document is worth the mount, which holds the user's files too.
func (r *run) attempt(text []byte) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("a fault in Larder stopped the query (%v); please report it", cause)
		}
	}()
	if err := r.parse(text); err != nil {
		return err
	}
	for attempt := 1; ; attempt++ {
		err := r.answer()
		if attempt == maxAttempts || (!errors.Is(err, inner.ErrNotKept) && !errors.Is(err, errExportChanged)) {
			return err
		}
		r.freeInputs()
		if errors.Is(err, inner.ErrNotKept) {
			r.source.catalog.discard(r.Answers) // a store that takes no changes would offer them again
		}
		r.lastRun = lastRun{Report: Report{Evicted: r.Report.Evicted}}
	}
}

// answer tries fresh answers, then the source, then expired answers.
func (r *run) answer() error {
	s := r.source
	version, err := s.db.version(r.asker.collection)
	w := want{r.asker.collection, version, r.query, func(a *answer) bool { return a.isFresh(s.config.TTL) }}
	if err == nil {
		var found cover
		if found, r.Report.Why = r.find(w); found.answers != nil {
			return r.fromCover(found)
		}
	}
	w.usable = func(*answer) bool { return true }
	if silence := s.silence.Load(); err == nil && silence != nil {
		if expired, _ := r.find(w); expired.answers != nil && !r.isAnswering() {
			return r.fromExpired(expired, *silence)
		}
	}
	if err == nil {
		asked := time.Now()
		if err = r.fromSource(); errors.Is(err, errUnavailable) && time.Since(asked) > slowFailure {
			s.silence.Store(new(err))
		} else if r.ctx.Err() == nil {
			s.silence.Store(nil)
		}
	}
	if errors.Is(err, errUnavailable) {
		if expired, _ := r.find(w); expired.answers != nil {
			return r.fromExpired(expired, err)
		}
	}
	return err
}

func (r *run) isAnswering() bool {
	ctx, cancel := context.WithTimeout(r.ctx, probePatience)
	defer cancel()
	return r.source.collections.refresh(ctx) == nil
}

func (r *run) find(w want) (cover, string) {
	found, why := r.source.catalog.find(w)
	r.inputs = append(r.inputs, found.close)
	if r.source.isExports() || found.own {
		return found, why
	}
	for _, a := range found.answers {
		if err := r.query.Vet(documentsOf(a.rows)); err != nil {
			return cover{}, err.Error()
		}
	}
	return found, why
}

func (r *run) untilCancelled(docs rows.Documents) rows.Documents {
	return func(yield func(bson.Raw, error) bool) {
		for doc, err := range docs {
			if err == nil {
				err = r.ctx.Err()
			}
			if !yield(doc, err) || err != nil {
				return
			}
		}
	}
}

// ended returns the record of the run, as of now.
func (r *run) ended(err error) lastRun {
	record := r.lastRun
	record.Ended = time.Now().UnixNano()
	record.Report.Query, record.Report.ElapsedMS = r.asker.name, float64(time.Since(r.started).Microseconds())/1000
	if err != nil {
		record.Report.Error, record.Report.Count, record.Report.Kept = err.Error(), 0, false
	}
	return record
}

// remember leaves out a run that was given up.
func (r *run) remember(record lastRun) {
	if r.isSaved() && r.ctx.Err() == nil {
		r.source.history.put(r.asker, record)
	}
}

func (r *run) freeInputs() {
	for _, free := range slices.Backward(r.inputs) {
		free()
	}
	r.inputs = nil
}
