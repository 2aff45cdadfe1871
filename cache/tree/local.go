package tree

import (
	"context"
	"errors"
	"syscall"

	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/cache/internal/record"
	"github.com/larderfs/larder/cache/internal/space"
)

// Progress is told how many of a job's bytes are done. It must not block, and may be nil.
type Progress func(done, total int64)

// eachExtent visits the data in a range of a file, a few slots at a time, with the index locked.
func (t *Tree) eachExtent(ino Ino, start, end int64, visit func(*record.Chunk, record.Extent)) error {
	for start < end {
		err := t.viewInode(ino, func(x *txn, n *inode) error {
			for range 64 {
				slot, _ := slotAt(start)
				if start >= end || slot >= n.Slots {
					start = end
					return nil
				}
				s, err := x.slotFrom(n, slot)
				if err != nil {
					return err
				}
				base := slotStart(s.number)
				for _, e := range s.Extents.Within(int(max(start-base, 0)), int(min(end-base, slotSize))).Data() {
					c, err := x.chunk(e.Chunk.Sum)
					if err != nil {
						return err
					}
					visit(c, e)
				}
				start = base + slotSize
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// eachChunk visits a file's chunks, some maybe more than once.
func (t *Tree) eachChunk(ino Ino, visit func(*record.Chunk)) error {
	return t.eachExtent(ino, 0, MaxFileSize, func(c *record.Chunk, _ record.Extent) { visit(c) })
}

// eachFile visits a regular file, or all those below a folder.
func (t *Tree) eachFile(ctx context.Context, top Ino, visit func(Ino) error) error {
	attr, err := t.Stat(top)
	switch kind := attr.Mode & syscall.S_IFMT; {
	case err != nil || (kind != syscall.S_IFREG && kind != syscall.S_IFDIR):
		return err
	case kind == syscall.S_IFREG:
		return visit(top)
	}
	return t.walkFiles(top, "", func(_ string, attr Attr) (bool, error) {
		if err := ctx.Err(); err != nil {
			return false, err
		}
		return true, visit(attr.Ino)
	})
}

// addBlocks adds those that hold a file, or all files below a folder.
func (t *Tree) addBlocks(ctx context.Context, blocks pack.Blocks, top Ino) error {
	return t.eachFile(ctx, top, func(ino Ino) error {
		return t.eachChunk(ino, func(c *record.Chunk) { blocks.Add(c.Range()) })
	})
}

// byteRanges is some bytes of any packs.
type byteRanges map[pack.ID]record.Extents

func (b byteRanges) add(r pack.Range) {
	b[r.Pack] = b[r.Pack].Put(record.Reserve(int(r.Start), int(r.End)))
}

func (b byteRanges) list() (all []pack.Range) {
	for id, extents := range b {
		for _, e := range extents {
			all = append(all, pack.Range{Pack: id, Start: int64(e.Start), End: int64(e.End)})
		}
	}
	return all
}

func (t *Tree) rangesOf(ino Ino) ([]pack.Range, error) {
	ranges := byteRanges{}
	err := t.eachChunk(ino, func(c *record.Chunk) { ranges.add(c.Range()) })
	return ranges.list(), err
}

// ownBlocks leaves out the blocks that a file's ranges share with their
// neighbours, unless it has no others. Evicting it must not maim them.
func (t *Tree) ownBlocks(ranges []pack.Range) (own []pack.Range, err error) {
	for _, r := range ranges {
		use, _, err := t.packRecord(r.Pack)
		if err != nil {
			return nil, err
		}
		if r.Start = (r.Start + pack.BlockSize - 1) / pack.BlockSize * pack.BlockSize; r.End < use.End {
			r.End -= r.End % pack.BlockSize
		}
		if r.Start < r.End {
			own = append(own, r)
		}
	}
	if own == nil {
		return ranges, nil
	}
	return own, nil
}

func (t *Tree) heldOf(ranges []pack.Range) (held, all int) {
	for _, r := range ranges {
		h, a := t.packs.Held(r)
		held, all = held+h, all+a
	}
	return held, all
}

// localState is the state of a file that is not under [Partial].
func (t *Tree) localState(ino Ino) (State, error) {
	ranges, err := t.rangesOf(ino)
	if held, all := t.heldOf(ranges); err != nil || held == all {
		return Cached, err
	}
	own, err := t.ownBlocks(ranges)
	if held, _ := t.heldOf(own); held == 0 {
		return Absent, err
	}
	return Unfinished, err
}

// Warm fetches a file, or all files below a folder. It fails with a [*FullError] if they cannot all be held.
func (t *Tree) Warm(ctx context.Context, ino Ino, progress Progress) error {
	if t.archive == nil {
		return second(t.Stat(ino))
	}
	blocks := pack.Blocks{}
	if err := t.addBlocks(ctx, blocks, ino); err != nil {
		return t.note(err)
	}
	if err := t.checkFits(blocks.Size()); err != nil {
		return err
	}
	return t.note(t.warm(ctx, blocks, progress))
}

// checkFits leaves some room to work in.
func (t *Tree) checkFits(bytes int64) error {
	needed := bytes + bytes/32 + t.index.Usage().Needed + slotSize
	if needed > t.plan.Capacity() {
		return &TooLargeError{Size: bytes, FullError: *t.needsCapacity(needed)}
	}
	return nil
}

// warm tries more than once, because writers and readers meanwhile may take the room.
func (t *Tree) warm(ctx context.Context, blocks pack.Blocks, progress Progress) error {
	const tries = 3
	for try := 0; ; try++ {
		absent, total, err := t.absentOf(blocks)
		if err != nil || total == 0 {
			return err
		} else if try == tries {
			return t.full(total)
		}
		if err := t.awaitRoomFor(ctx, absent); err != nil {
			return err
		}
		if err := t.remote.Warm(ctx, absent, newCounter(progress, total).add); err != nil {
			return err
		}
	}
}

func (t *Tree) absentOf(blocks pack.Blocks) (absent []pack.Range, total int64, err error) {
	for _, r := range blocks.Ranges() {
		t.packs.Use(r, false) // so that the rest does not push it out
		if r, holds, err := t.clip(r); err != nil {
			return nil, 0, err
		} else if !holds {
			absent, total = append(absent, r), total+r.End-r.Start
		}
	}
	return absent, total, nil
}

// awaitRoomFor waits for uploads if unsent data fills the cache. A fetch by itself keeps only what fits at once.
func (t *Tree) awaitRoomFor(ctx context.Context, ranges []pack.Range) error {
	if unsent, err := t.unsentData(); err != nil || unsent == 0 || t.options.ReadOnly {
		return err
	}
	held, all := t.heldOf(ranges)
	room := int64(all-held) * pack.BlockSize
	if t.take(ctx, room, space.Growth) == nil { // else what does fit is still worth fetching
		t.ledger.Add(-room)
	}
	return ctx.Err()
}

// clip ends a range of blocks where its pack does, and says whether there is nothing of it to fetch.
func (t *Tree) clip(r pack.Range) (clipped pack.Range, holds bool, err error) {
	use, _, err := t.packRecord(r.Pack)
	r.End = min(r.End, use.End)
	return r, use.Stage == record.Unsent || t.packs.Holds(r), err
}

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
