package tree

import (
	"context"

	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/cache/internal/record"
)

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
