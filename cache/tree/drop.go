package tree

import (
	"context"
	"errors"

	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/cache/internal/record"
)

// Kept counts the files that [Tree.Evict] left in the cache.
type Kept struct {
	// Pinned and Unsent count them by the reason.
	Pinned, Unsent int
}

// Evict drops the local copy of a file, or of all files below a folder, from disk and memory.
func (t *Tree) Evict(ctx context.Context, top Ino) (kept Kept, err error) {
	if t.archive == nil {
		return kept, ErrNoRemote
	}
	if state := t.uplink.state(); state.lacksOurs {
		return kept, state.failure
	}
	if err := t.index.Writable(); err != nil {
		return kept, t.note(err)
	}
	t.roomMu.Lock()
	err = t.releaseSent()
	t.roomMu.Unlock()
	t.evictMu.Lock()
	defer t.evictMu.Unlock()
	if err = errors.Join(err, t.refreshPins(true)); err != nil {
		return kept, t.note(err)
	}
	all := byteRanges{}
	err = t.eachFile(ctx, top, func(ino Ino) error { return t.evictOne(ino, all, &kept) })
	for _, r := range all.list() { // the blocks that only these files share
		own, ownErr := t.ownBlocks([]pack.Range{r})
		if err = errors.Join(err, ownErr); err == nil && r.End-r.Start >= 2*pack.BlockSize {
			err = t.packs.Drop(own[0])
		}
	}
	return kept, t.note(err)
}

func (t *Tree) evictOne(ino Ino, all byteRanges, kept *Kept) error {
	if pinned, err := t.Pinned(ino); pinned || err != nil {
		kept.Pinned++
		return err
	}
	ranges, err := t.rangesOf(ino)
	if err != nil {
		return err
	}
	own, err := t.ownBlocks(ranges)
	for _, r := range own {
		err = errors.Join(err, t.packs.Drop(r))
	}
	unsent := false
	for _, r := range ranges {
		use, _, recordErr := t.packRecord(r.Pack)
		unsent, err = unsent || use.Stage < record.Committed, errors.Join(err, recordErr)
		all.add(r)
	}
	if f := t.files.get(ino); unsent || (f != nil && f.hasBuffered()) {
		kept.Unsent++
	}
	if notify := t.options.OnEvict; notify != nil {
		notify(0, "", ino)
	}
	return errors.Join(err, t.eachChunk(ino, func(c *record.Chunk) { t.tiers.Forget(c.Sum, int(c.Length)) }))
}
