package tree

import (
	"context"

	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/cache/internal/record"
	"github.com/larderfs/larder/cache/internal/space"
)

// Progress is told how many of a job's bytes are done. It must not block, and may be nil.
type Progress func(done, total int64)

// Warm fetches a file, or all files below a folder. It fails with a [*TooLargeError] if they
// can never all be held, and with a [*FullError] if other data keeps taking their room.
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
