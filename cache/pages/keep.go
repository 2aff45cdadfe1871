package pages

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"syscall"

	"github.com/larderfs/larder/cache/internal/inner"
	"github.com/larderfs/larder/cache/tree"
)

// warmBlock is how many pages come at once when a whole folder is warmed.
const warmBlock = 16

// keyOf is "" for what is never kept.
func (s *Source) keyOf(path string) (key string, page int, err error) {
	switch path {
	case "", infoName:
		return "", 0, nil
	case itemsName:
		return s.mirror.Key, 0, nil
	}
	page, err = s.pageOf(path)
	return s.pageKey(page), page, err
}

// State implements [view.Keeper].
func (s *Source) State(_ context.Context, path string) (state tree.State, pinned bool, err error) {
	key, _, err := s.keyOf(path)
	if err != nil {
		return tree.Absent, false, err
	}
	item, lost := s.shelf.Stat(key)
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case key == "":
		return tree.Cached, path == "" && s.list.Pinned, nil
	case lost != nil:
		return tree.Absent, s.pins[key], nil
	}
	return tree.Cached, item.Pinned, nil
}

// Warm implements [view.Keeper]. It is no page turn, and no policy drops what it fetched.
func (s *Source) Warm(ctx context.Context, path string) error {
	key, page, err := s.keyOf(path)
	switch {
	case err != nil || key == "":
		return err
	case page == 0:
		return s.syncItems(ctx)
	}
	if err := s.fetchToKeep(ctx, page); err != nil {
		return err
	}
	s.storing.Lock()
	defer s.storing.Unlock()
	s.mu.Lock()
	held, before := s.isHeld(page), s.copies[page]
	s.amend(page, func(c *pageCopy) { c.Warmed = held })
	c := s.copies[page]
	s.mu.Unlock()
	if !held || c.spare != nil {
		return fmt.Errorf("there is no room to keep the page; raise --max-size: %w", syscall.ENOSPC)
	}
	note, err := json.Marshal(c.pageNote)
	if err != nil || before.Warmed {
		return err
	}
	return s.shelf.SetNote(key, note)
}

func (s *Source) fetchToKeep(ctx context.Context, page int) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.isPastEnd(page) {
		return syscall.ENOENT
	}
	wanted := span{page, page}
	if s.lastWarmed == page-1 && page > 1 && s.config.TTL > 0 {
		wanted = aligned(page, warmBlock)
	}
	s.lastWarmed = page
	_, err := s.obtain(ctx, page, func(failed *job) *job { return s.fetch(&job{span: wanted, warms: true}, failed) }, func() {})
	return err
}

// Evict implements [view.Keeper].
func (s *Source) Evict(_ context.Context, path string) error {
	key, page, err := s.keyOf(path)
	switch {
	case err != nil || key == "":
		return err
	case page == 0:
		return s.deleteItems()
	}
	s.drop(func() []int { return []int{page} })
	return nil
}

// SetPinned implements [view.Keeper]. A pinned file is still fetched again after the TTL.
func (s *Source) SetPinned(_ context.Context, path string, pinned bool) error {
	key, page, err := s.keyOf(path)
	if err != nil || path == infoName {
		return err
	}
	s.storing.Lock()
	defer s.storing.Unlock()
	s.mu.Lock()
	if delete(s.pins, key); key == "" {
		s.list.Pinned = pinned
	} else if pinned {
		s.pins[key] = true
	}
	s.mu.Unlock()
	switch {
	case key == "":
		s.saveList()
		return ignoreLost(s.shelf.SetPinned(s.pagePrefix+listKey, pinned))
	case page == 0:
		return s.pinItems(pinned)
	}
	if err := s.shelf.SetPinned(key, pinned); err != nil {
		return ignoreLost(err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.amend(page, func(c *pageCopy) { c.pinned = pinned })
	return nil
}

func (s *Source) pinItems(pinned bool) (err error) {
	for _, key := range s.mirror.Keys() {
		err = errors.Join(err, ignoreLost(s.shelf.SetPinned(key, pinned)))
	}
	return err
}

func ignoreLost(err error) error {
	if errors.Is(err, inner.ErrNotKept) {
		return nil
	}
	return err
}
