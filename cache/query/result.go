package query

import (
	"context"
	"crypto/rand"
	"errors"
	"io"
	"os"
	"sync"
	"time"

	"github.com/larderfs/larder/cache/internal/viewfile"
	"github.com/larderfs/larder/cache/query/internal/extjson"
	"github.com/larderfs/larder/cache/query/internal/rows"
	"github.com/larderfs/larder/cache/query/internal/spool"
	"github.com/larderfs/larder/cache/view"
)

// render makes the result, which is held only while it is open. Documents
// that come from kept answers may be ranged over twice, and others only once.
func (r *run) render(docs rows.Documents, asked time.Time) (err error) {
	lines := func(yield func([]byte, error) bool) {
		var line []byte
		r.Report.Count = 0
		for doc, err := range docs {
			if err == nil {
				line, err = extjson.AppendLine(line[:0], doc)
				r.Report.Count++
			}
			if !yield(line, err) || err != nil {
				return
			}
		}
	}
	if r.result, err = r.source.pool.Fill(lines, spool.Terms{MayEvict: r.Report.Kept}); err != nil {
		return err
	}
	if r.Report.Kept {
		r.source.catalog.noticeLost(&r.Report.Evicted)
	}
	r.Result = view.Info{Name: r.asker.sibling(resultSuffix), Modified: asked.Truncate(time.Millisecond)}
	if saved := r.asker.attr.Mtime; saved.After(asked) {
		r.Result.Modified = saved.Truncate(time.Millisecond)
	}
	switch {
	case !r.result.Whole:
		r.stream = &stream{run: r}
	case r.Report.Kept:
		r.Result.Size, r.Result.Version = r.result.Size(), digest(append([]string{r.query.Key()}, r.Answers...)...)
	default:
		r.Result.Size, r.Result.Version = r.result.Size(), rand.Text()
	}
	return nil
}

// free comes after the run's context has ended, which ends a read that waits.
func (r *run) free() {
	if r.stream != nil {
		r.stream.mu.Lock()
		defer r.stream.mu.Unlock()
		r.stream.end = os.ErrClosed
	}
	if r.result != nil {
		r.result.Close()
	}
	r.freeInputs()
}

// stream is a result too large to hold. Its run ends with its last read.
type stream struct {
	run *run

	mu     sync.Mutex
	end    error
	record lastRun
}

func (s *stream) Read(dst []byte) (n int, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.end != nil {
		return 0, s.end
	}
	if n, err = s.run.result.Read(dst); err == nil {
		return n, nil
	}
	if s.end = io.EOF; errors.Is(err, io.EOF) {
		s.record = s.run.ended(nil)
	} else {
		s.end = failure{errBroken, "the result broke off: " + err.Error()}
		s.record = s.run.ended(s.end)
	}
	s.run.remember(s.record)
	return n, s.end
}

// file passes the share on to the result, or closes it.
func (s *share) file() (view.File, error) {
	switch {
	case s.err != nil:
		s.leave()
		return nil, s.err
	case s.stream != nil:
		return viewfile.Stream(s.Result, struct {
			io.Reader
			io.Closer
		}{s.stream, s}), nil
	}
	return heldResult{s}, nil
}

type heldResult struct{ *share }

func (f heldResult) Info() view.Info { return f.Result }

func (f heldResult) ReadAt(_ context.Context, dst []byte, offset int64) (int, error) {
	return f.result.ReadAt(dst, offset)
}

// finish returns the record of the run, for which it reads a streamed result through.
func (s *share) finish(ctx context.Context) (lastRun, error) {
	if s.stream == nil {
		return s.lastRun, nil
	}
	defer context.AfterFunc(ctx, s.leave)()
	_, _ = io.Copy(io.Discard, s.stream) // the record holds any failure
	return s.stream.record, ctx.Err()
}
