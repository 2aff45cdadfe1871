package pages

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"io"
	"syscall"
	"time"

	"github.com/larderfs/larder/cache/internal/inner"
	"github.com/larderfs/larder/cache/internal/mirror"
	"github.com/larderfs/larder/cache/internal/viewfile"
	"github.com/larderfs/larder/cache/view"
	"github.com/larderfs/larder/internal/paged"
)

// itemsState is what this mount knows of items.jsonl, beyond the note of its copy.
type itemsState struct {
	// synced is when the last sync began that worked, or that found no room.
	synced time.Time
	noRoom bool
}

var errNoRoom = fmt.Errorf("the collection is too large to keep, so it is streamed; raise --max-size: %w", syscall.ENOSPC)

func itemsInfo(item inner.Item, state mirror.State) view.Info {
	return view.Info{Name: itemsName, Size: item.Size, Modified: state.Changed, Version: state.Version}
}

func (s *Source) keptItems() (item inner.Item, state mirror.State, err error) {
	if item, err = s.shelf.Stat(s.mirror.Key); err == nil {
		state, err = mirror.StateOf(item)
	}
	return item, state, err
}

func (s *Source) statItems() view.Info {
	item, state, err := s.keptItems()
	s.mu.Lock()
	defer s.mu.Unlock()
	if err != nil || s.items.noRoom {
		return view.Info{Name: itemsName}
	}
	return itemsInfo(item, state)
}

func (s *Source) openItems(ctx context.Context) (view.File, error) {
	err := s.syncItems(ctx)
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	if !errors.Is(err, errNoRoom) {
		if file := s.openKeptItems(); file != nil {
			return file, nil
		} else if err != nil {
			return nil, err
		}
	}
	return s.streamItems()
}

func (s *Source) openKeptItems() view.File {
	for _, key := range s.mirror.Keys()[1:] { // so that they age together
		if r, err := s.shelf.Open(key); err == nil {
			_ = r.Close() // it never fails
		}
	}
	r, err := s.shelf.Open(s.mirror.Key)
	if err != nil {
		return nil
	}
	state, _ := mirror.StateOf(r.Item()) // with no version, it is read past the kernel's cache
	return viewfile.Kept(itemsInfo(r.Item(), state), r)
}

// syncItems returns once a sync has worked that began within the TTL.
func (s *Source) syncItems(ctx context.Context) error {
	s.restored.Do(s.restore)
	opened := time.Now()
	_, state, lost := s.keptItems()
	s.mu.Lock()
	defer s.mu.Unlock()
	fresh := s.isFresh(s.items.synced) && (lost == nil || s.items.noRoom) || s.items.synced.IsZero() && s.isFresh(state.Synced)
	// A sync that is under way may have begun too long ago.
	for ; !fresh; fresh = !s.items.synced.Before(opened.Add(-s.config.TTL)) {
		j := s.find(func(j *job) bool { return j.kind == syncJob })
		if j == nil || j.parked {
			j = s.submit(&job{kind: syncJob, run: s.sync}, j)
		}
		if err := s.await(ctx, j, lost == nil, func() bool { return false }); err != nil {
			return err
		}
	}
	if s.items.noRoom {
		return errNoRoom
	}
	return nil
}

func isNoRoom(err error) bool { return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EROFS) }

func (s *Source) sync(j *job) error {
	began, source := time.Now(), &collection{Source: s, job: j}
	s.mirror.Source = source
	old, before, lost := s.keptItems()
	state, err := s.mirror.Sync(s.ctx)
	if isNoRoom(err) && lost == nil && !old.Pinned && s.shelf.Room() < 2*old.Size && s.shelf.Room() > old.Size/8 {
		// There may be room for one copy, though not for two.
		if err = s.deleteItems(); err == nil {
			state, err = s.mirror.Sync(s.ctx)
		}
	}
	switch {
	case err != nil && errors.Is(err, source.failure):
		return err
	case err != nil && !isNoRoom(err):
		return ownError{err}
	}
	s.mu.Lock()
	s.items = itemsState{synced: began, noRoom: err != nil}
	pinned := s.list.Pinned || s.pins[s.mirror.Key]
	// Requests for ranges do not show the total, so the pages would not notice the change.
	if err == nil && source.filtered && state.Warning == "" && s.list.Checked.Before(began) {
		if list := (paged.List{Total: state.Items}); !s.list.Edition.matches(list) || lost == nil && state.Digest != before.Digest {
			s.newEdition(list)
		}
		s.list.Checked = began
	}
	s.mu.Unlock()
	if err == nil && pinned {
		return s.pinItems(true)
	}
	return nil
}

func (s *Source) deleteItems() (err error) {
	for _, key := range s.mirror.Keys() {
		err = errors.Join(err, s.shelf.Delete(key))
	}
	return err
}

// A sync that has fetched this many items waits out a failure, and does not start again.
const itemsWorthAPause = 5000

// collection is the source as one sync sees it.
type collection struct {
	*Source
	job      *job
	filtered bool
	items    int
	// failure is the last that was the source's.
	failure error
}

func jsonOf(t *mirror.Time) string {
	if t == nil {
		return ""
	}
	return t.JSON()
}

func (c *collection) Filters() bool   { return c.remote.Filters() }
func (c *collection) Requests() int64 { return c.remote.Requests() }

func (c *collection) Count(ctx context.Context, until *mirror.Time) (int, error) {
	count, err := c.remote.Count(ctx, jsonOf(until))
	for err != nil && c.items >= itemsWorthAPause && ctx.Err() == nil && !paged.Final(err) && c.pause(c.job, err) == nil {
		count, err = c.remote.Count(ctx, jsonOf(until))
	}
	c.failure = err
	return count, err
}

func (c *collection) Scan(ctx context.Context, after, until *mirror.Time, got func(string) error) error {
	var refused error
	asked, answered := time.Now(), false
	c.filtered = c.filtered || after != nil
	scan := paged.Scan{From: jsonOf(after), To: jsonOf(until), Pause: func(err error) error {
		err = c.pause(c.job, err)
		asked, answered = time.Now(), false
		return err
	}}
	err := c.remote.Scan(ctx, scan, func(item string) error {
		if !answered {
			c.mu.Lock()
			c.reached(asked)
			answered = true
			c.mu.Unlock()
		}
		c.items++
		refused = got(item)
		return refused
	})
	switch {
	case errors.Is(err, paged.ErrShifted):
		return fmt.Errorf("%w: %w", mirror.ErrShifted, err)
	case refused == nil:
		c.failure = err
	}
	return err
}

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
