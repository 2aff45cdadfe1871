package pages

import (
	"bufio"
	"context"
	"errors"
	"hash/maphash"
	"io"

	"github.com/larderfs/larder/cache/internal/viewfile"
	"github.com/larderfs/larder/cache/view"
	"github.com/larderfs/larder/internal/paged"
)

// streamItems gives a collection that is too large to keep, straight from the source.
func (s *Source) streamItems() (view.File, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ctx.Err() != nil {
		return nil, errClosed
	} else if s.down {
		return nil, s.lastError
	}
	ctx, cancel := context.WithCancel(s.ctx)
	r, w := io.Pipe()
	context.AfterFunc(ctx, func() { w.CloseWithError(errClosed) })
	s.work.Go(func() {
		defer cancel()
		err := s.writeItems(ctx, w)
		if err != nil && ctx.Err() == nil {
			err = s.streamFailed(err)
		}
		w.CloseWithError(err)
	})
	return viewfile.Stream(view.Info{Name: itemsName}, stream{r, cancel}), nil
}

type stream struct {
	io.Reader
	cancel func()
}

func (s stream) Close() error {
	s.cancel()
	return nil
}

// streamFailed shows a failure in info.json, and leaves a count to find out when the source is back.
func (s *Source) streamFailed(err error) error {
	if errors.Is(err, paged.ErrShifted) {
		err = ownError{err}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	j := &job{kind: countJob, run: s.count}
	s.remove(func(other *job) bool { return other.kind == countJob && !other.running })
	s.all = append(s.all, j)
	s.failed(j, err)
	return j.err
}

// writeItems leaves out the items whose id has come before, for as many as memory allows.
func (s *Source) writeItems(ctx context.Context, w io.Writer) error {
	const bytesPerID = 40
	out, seen := bufio.NewWriterSize(w, 64<<10), map[[2]uint64]struct{}{}
	seeds := [2]maphash.Seed{maphash.MakeSeed(), maphash.MakeSeed()}
	err := s.remote.Scan(ctx, paged.Scan{}, func(item string) error {
		if path := s.mirror.ID; path != "" {
			id := paged.Field(item, path)
			sum := [2]uint64{maphash.String(seeds[0], id), maphash.String(seeds[1], id)}
			if _, again := seen[sum]; again && id != "" {
				return nil
			}
			if int64(len(seen)) < s.mirror.Memory/bytesPerID {
				seen[sum] = struct{}{}
			}
		}
		_, _ = out.WriteString(item) // the next write repeats a failure
		return out.WriteByte('\n')
	})
	if err != nil {
		return err
	}
	return out.Flush()
}
