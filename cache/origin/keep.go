package origin

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"syscall"

	"github.com/dustin/go-humanize"

	"github.com/larderfs/larder/cache/internal/inner"
	"github.com/larderfs/larder/cache/tree"
	"github.com/larderfs/larder/cache/view"
)

// maxBlocksToTry is the size from which a file's kept blocks are found by a pass over all that are kept.
const maxBlocksToTry = 32 << 10

// eachKept visits the keys of a version's blocks that are on the shelf.
func (s *Source) eachKept(v version, visit func(key string) error) error {
	if v.blocks() > maxBlocksToTry {
		return each(s.parts.shelf, func(item inner.Item) error {
			if !strings.HasPrefix(item.Key, v.prefix) {
				return nil
			}
			return visit(item.Key)
		})
	}
	for block := range v.blocks() {
		if !s.parts.shelved(v.key(block)) {
			continue
		}
		if err := visit(v.key(block)); err != nil {
			return err
		}
	}
	return nil
}

// known asks the source only about a path of which nothing is kept.
func (s *Source) known(ctx context.Context, path string) (fact, error) {
	if f, known := s.recall(path); known && !f.Absent {
		return f, nil
	}
	return s.lookup(ctx, path, true)
}

// State implements [view.Keeper].
func (s *Source) State(ctx context.Context, path string) (_ tree.State, pinned bool, _ error) {
	f, err := s.known(ctx, path)
	if err != nil {
		return tree.Absent, false, err
	}
	state, err := s.stateOf(path, f)
	return state, s.pins.covers(path), err
}

func (s *Source) stateOf(path string, f fact) (tree.State, error) {
	if f.Folder {
		return tree.Cached, nil
	}
	if !f.Ranges {
		if _, _, kept := s.keptCopy(path, f); kept {
			return tree.Cached, nil
		} else if s.copying.isHeld(path) {
			return tree.Unfinished, nil
		}
		return tree.Absent, nil
	}
	v, kept := versionOf(path, f), int64(0)
	err := s.eachKept(v, func(string) error {
		kept++
		return nil
	})
	switch kept {
	case v.blocks():
		return tree.Cached, err
	case 0:
		return tree.Absent, err
	}
	return tree.Unfinished, err
}

// checkRoom gives ENOSPC unless the cache could keep so much more.
func (s *Source) checkRoom(size int64) error {
	if size <= s.parts.shelf.Room() {
		return nil
	}
	_ = s.tree.Reclaim() // deleted files count as room only now; a failure leaves too little
	room := s.parts.shelf.Room()
	if size <= room {
		return nil
	}
	return posixError{fmt.Sprintf("it needs %s, and --max-size leaves room for %s",
		humanize.IBytes(uint64(size)), humanize.IBytes(uint64(room))), syscall.ENOSPC}
}

var errNotKept = posixError{"--max-size leaves no room for all of it", syscall.ENOSPC}

// Warm implements [view.Keeper]. It gives ENOSPC for a file that the cache cannot hold.
func (s *Source) Warm(ctx context.Context, path string) (err error) {
	for range maxOpenTries {
		if err = s.warm(ctx, path); !errors.Is(err, syscall.ESTALE) {
			break
		}
	}
	return err
}

func (s *Source) warm(ctx context.Context, path string) error {
	file, err := s.Open(ctx, path)
	if err != nil {
		return err
	}
	defer file.Close()
	if ranged, is := file.(*rangedFile); is {
		if err := s.warmBlocks(ctx, ranged.version); err != nil {
			return err
		}
	}
	f, err := s.known(ctx, path)
	if err == nil && s.pins.covers(path) {
		err = s.settle(path, f)
	}
	if err != nil {
		return err
	}
	state, err := s.stateOf(path, f)
	switch {
	case err != nil || state == tree.Cached:
		return err
	case f.Ranges && f.Version != file.Info().Version, !f.Ranges && isRanged(file):
		return syscall.ESTALE
	}
	return errNotKept
}

func isRanged(file view.File) bool {
	_, is := file.(*rangedFile)
	return is
}

func (s *Source) warmBlocks(ctx context.Context, v version) error {
	needed, kept := v.object.Size, int64(0)
	err := s.eachKept(v, func(key string) error {
		kept++
		s.readKept(key, make([]byte, 1), 0) // so that the rest does not evict it
		if !s.pins.covers(v.path) {
			return nil
		}
		needed -= blockSize
		return s.pins.settleContent(s.parts.shelf, key)
	})
	if err != nil || kept == v.blocks() {
		return err
	}
	if err := s.checkRoom(needed); err != nil {
		return err
	}
	for block, ahead := int64(0), int64(0); block < v.blocks(); block++ {
		if !s.parts.shelved(v.key(block)) {
			s.parts.spares.delete(v.key(block))
		}
		if ahead < block+maxReadAhead/blockSize {
			ahead = s.fetchAhead(v, max(ahead, block), min(max(ahead, block)+2*runBlocks, v.blocks()))
		}
		if err := s.readBlock(ctx, v, block, v.blocks(), make([]byte, 1), 0); err != nil {
			return err
		}
	}
	return nil
}

// Evict implements [view.Keeper]. The file stays listed, and a pinned one stays local.
func (s *Source) Evict(ctx context.Context, path string) error {
	f, err := s.known(ctx, path)
	if err != nil || f.Folder || s.pins.covers(path) {
		return err
	}
	if f.Tried {
		s.learning.Lock()
		if f, found := s.storedFact(path); found && s.accept(path, &f.stamp) {
			f.Tried = false
			s.storeFact(path, f)
		}
		s.learning.Unlock()
	}
	return errors.Join(s.copies.Delete(path), s.eachKept(versionOf(path, f), s.parts.delete))
}

// retire lets go of a version that the source has no more. One that is open, or
// that a drive may bring back, is left to eviction. So is all of it if this fails.
func (s *Source) retire(path string, old, now fact) {
	v := versionOf(path, old)
	if now.isFile() && s.openVersions.add(v.prefix, 0) == 0 {
		_ = s.eachKept(v, s.parts.delete)
	} else if s.pins.covers(path) {
		s.release(path, old)
	}
}

func (s *Source) release(path string, old fact) {
	_ = s.eachContent(path, old, func(shelf *inner.Shelf, key string) error { return setPinned(shelf, key, false) })
}
