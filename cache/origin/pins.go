package origin

import (
	"context"
	"errors"
	"maps"
	"path"
	"slices"
	"strings"
	"sync"
	"syscall"

	"github.com/larderfs/larder/cache/internal/inner"
	"github.com/larderfs/larder/cache/tree"
)

// pins is the paths that the user has pinned. The items below them, and
// the names that lead to them, are pinned on their shelves.
type pins struct {
	// shelf has a pinned item for each path, whose note is the source's place.
	shelf *inner.Shelf

	// settling is shared while an item's pin is set, so that none comes after its path's was taken away.
	settling sync.RWMutex

	mu    sync.Mutex
	paths map[string]bool
	// below counts, for a folder, the pinned paths in it at any depth.
	below counts
	// due is the pinned paths that have changed at the source, and tending says that they are being fetched.
	due     map[string]bool
	tending bool
	// failed is those that wait for another try.
	failed map[string]bool
	// relisted is the pinned folders whose listing has changed, and may have lost a name.
	relisted sync.Map
}

func isAtOrBelow(folder, path string) bool {
	return folder == "" || strings.HasPrefix(path+"/", folder+"/")
}

func (p *pins) set(path string, pinned bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.paths[path] == pinned {
		return
	}
	change := 1
	if p.paths[path] = true; !pinned {
		delete(p.paths, path)
		change = -1
	}
	for path != "" {
		path = parentOf(path)
		p.below.add(path, change)
	}
}

// covers says whether a path is pinned, or a folder above it.
func (p *pins) covers(path string) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	for len(p.paths) > 0 && !p.paths[path] && path != "" {
		path = parentOf(path)
	}
	return p.paths[path]
}

// touches says whether a path is covered, or leads to one that is.
func (p *pins) touches(path string) bool { return p.covers(path) || p.below.add(path, 0) > 0 }

// settleName pins a fact or a listing if a pinned path needs it, and else releases it.
func (p *pins) settleName(shelf *inner.Shelf, key string) error {
	p.settling.RLock()
	defer p.settling.RUnlock()
	return setPinned(shelf, key, p.touches(pathOf(key)))
}

// settleContent does the same for a block or a copy.
func (p *pins) settleContent(shelf *inner.Shelf, key string) error {
	p.settling.RLock()
	defer p.settling.RUnlock()
	return setPinned(shelf, key, p.covers(pathOf(key)))
}

func (p *pins) atOrBelow(folder string) []string {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.below.add(folder, 0) == 0 && !p.paths[folder] {
		return nil
	}
	return slices.DeleteFunc(slices.Collect(maps.Keys(p.paths)), func(path string) bool { return !isAtOrBelow(folder, path) })
}

// loadPins also releases those of another source that had this name.
func (s *Source) loadPins() error {
	s.pins.shelf, s.pins.paths, s.pins.due = inner.Of(s.tree).Shelf("origins/"+s.name+"/pins"), map[string]bool{}, map[string]bool{}
	foreign := map[string][]string{}
	err := each(s.pins.shelf, func(item inner.Item) error {
		if place := string(item.Note); place != s.place {
			foreign[place] = append(foreign[place], item.Key)
		} else if item.Pinned { // else a crash came between the two steps of a pin
			s.pins.set(item.Key, true)
			s.pins.retryLater(item.Key, s.tendLater) // the last mount may have ended before it was whole
		}
		return nil
	})
	for place, paths := range foreign {
		if openStores(s.tree, s.name, place).unpinAll(func(string) bool { return true }) != nil {
			continue // a read-only mount leaves it to the next
		}
		for _, path := range paths {
			err = errors.Join(err, s.pins.shelf.Delete(path))
		}
	}
	return err
}

func (s stores) unpinAll(matches func(path string) bool) (err error) {
	for _, shelf := range s.shelves() {
		err = errors.Join(err, each(shelf, func(item inner.Item) error {
			if !item.Pinned || !matches(pathOf(item.Key)) {
				return nil
			}
			return setPinned(shelf, item.Key, false)
		}))
	}
	return err
}

// SetPinned implements [view.Keeper]. A folder's pin holds for all that is ever in it. What is not warmed is fetched a minute later.
func (s *Source) SetPinned(ctx context.Context, path string, pinned bool) error {
	f, err := s.known(ctx, path)
	switch {
	case err != nil:
		return err
	case pinned:
		return s.pin(ctx, path, f)
	case path != "" && s.pins.covers(parentOf(path)):
		return tree.ErrPinnedAbove
	}
	return s.unpin(path, f)
}

func (s *Source) pin(ctx context.Context, path string, f fact) error {
	if !s.pins.covers(path) {
		size, err := s.unpinnedSize(ctx, path, f.Folder, f.Size)
		if err == nil {
			err = s.checkRoom(size)
		}
		if err == nil {
			err = s.pins.shelf.Put(path, []byte(s.place), nil)
		}
		if err == nil {
			err = s.pins.shelf.SetPinned(path, true)
		}
		if err != nil {
			return err
		}
		s.pins.set(path, true)
		s.pins.retryLater(path, s.tendLater) // in case its caller fails to fetch it, or is interrupted
	}
	return s.settle(path, f)
}

func (s *Source) unpinnedSize(ctx context.Context, name string, isFolder bool, size int64) (int64, error) {
	switch {
	case s.pins.covers(name):
		return 0, nil
	case !isFolder:
		return size, nil
	}
	entries, err := s.List(ctx, name)
	if errors.Is(err, syscall.ENOENT) {
		return 0, nil
	}
	var total int64
	for i := 0; err == nil && i < len(entries); i++ {
		size, err = s.unpinnedSize(ctx, path.Join(name, entries[i].Name), entries[i].Folder, entries[i].Size)
		total += size
	}
	return total, err
}

// unpin lets the items go first, so that a crash leaves no pinned item without its path.
func (s *Source) unpin(path string, f fact) (err error) {
	paths := s.pins.atOrBelow(path)
	if len(paths) == 0 && path != "" {
		return nil
	}
	s.pins.settling.Lock()
	for _, pinned := range paths {
		s.pins.set(pinned, false)
	}
	s.pins.settling.Unlock()
	if f.Folder { // it may hold files that the source has no more
		err = s.unpinAll(func(below string) bool { return isAtOrBelow(path, below) })
	}
	err = errors.Join(err, s.settle(path, f))
	for _, pinned := range paths {
		if err == nil {
			err = s.pins.shelf.Delete(pinned)
		}
		s.pins.set(pinned, err != nil)
	}
	return err
}

// settle pins or releases what is kept of a path, and the names that lead to it.
func (s *Source) settle(path string, f fact) error {
	err := s.eachContent(path, f, s.pins.settleContent)
	for ; err == nil && path != ""; path = parentOf(path) {
		if s.pins.touches(path) {
			s.shelveFact(path)
		}
		err = errors.Join(s.pins.settleName(s.facts.shelf, path), s.pins.settleName(s.lists.shelf, listingKey(path)))
	}
	return errors.Join(err, s.pins.settleName(s.lists.shelf, listingKey("")), s.pins.settleName(s.lists.shelf, driveKey))
}

// shelveFact gives a fact of its own to a path that is known only from a listing, or only in memory.
func (s *Source) shelveFact(path string) {
	f, known := s.recall(path)
	s.learning.Lock()
	defer s.learning.Unlock()
	if known && !s.facts.shelved(path) {
		s.storeFact(path, f)
	}
}

func (s *Source) eachContent(path string, f fact, visit func(shelf *inner.Shelf, key string) error) error {
	if !f.isFile() {
		return nil
	}
	return errors.Join(visit(s.copies, path), s.eachKept(versionOf(path, f), func(key string) error { return visit(s.parts.shelf, key) }))
}
