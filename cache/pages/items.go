package pages

import (
	"context"
	"errors"
	"fmt"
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
