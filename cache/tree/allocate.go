package tree

import (
	"syscall"

	"github.com/larderfs/larder/cache/internal/record"
	"github.com/larderfs/larder/cache/internal/space"
)

// Allocate reserves room for the first write of each byte in a range, and extends the file
// to cover it unless keepSize. With a remote a writer waits for room instead, and only a
// file under [Partial] reserves any: a working window, for as long as it has a writer.
func (f *File) Allocate(offset, length int64, keepSize bool) error {
	return f.do(func(f *openFile) error {
		if err := checkRange(offset, length); err != nil || length == 0 {
			return err
		}
		return f.allocate(offset, length, keepSize, f.partial.Load())
	})
}

func (f *openFile) allocate(offset, length int64, keepSize, partial bool) error {
	t := f.tree
	if t.options.ReadOnly {
		return syscall.EROFS
	}
	if err := f.flush(); err != nil {
		return err
	}
	extend := func() error {
		return f.changeSlots(space.Promised, func(x *txn, n *inode) error {
			if x.changeAttrs(n); !keepSize && offset+length > n.Size {
				return x.resize(n, offset+length)
			}
			return nil
		})
	}
	if t.archive != nil {
		if partial {
			if err := f.openWindow(length); err != nil {
				return err
			}
		}
		return f.afterFlush(extend)
	}
	room, err := f.roomToReserve(offset, length)
	if err == nil {
		err = t.checkEvictionSuffices(room)
	}
	if err != nil {
		return err
	}
	if err := t.take(t.ctx, room, space.Growth); err != nil {
		return err
	}
	defer func() { t.ledger.Add(-room) }()
	f.reserves.Store(true)
	return f.afterFlush(func() error {
		if err := f.reserve(offset, length, &room); err != nil {
			return err
		}
		return extend()
	})
}

// checkEvictionSuffices keeps a large reservation that is bound to fail from deleting every file first.
func (t *Tree) checkEvictionSuffices(room int64) error {
	if !t.options.Evict || room < t.plan.Capacity()/16 || room <= t.ledger.Free(space.Growth) {
		return nil
	}
	stays, err := t.needed()
	if err != nil {
		return err
	}
	err = t.eachInode(func(x *txn, n *inode) error {
		kept, err := x.isKept(n)
		if !kept {
			stays -= reservedCost(n.Allocated) + pieceOverhead
		}
		return err
	})
	if needed := max(stays, 0) + room; err == nil && needed > t.plan.Capacity() {
		return t.needsCapacity(needed)
	}
	return err
}

// eachSlot cuts a range at the borders of slots.
func eachSlot(offset, length int64, visit func(slot uint64, start, end int) error) error {
	for length > 0 {
		slot, start := slotAt(offset)
		n := min(length, int64(slotSize-start))
		if err := visit(slot, start, start+int(n)); err != nil {
			return err
		}
		offset, length = offset+n, length-n
	}
	return nil
}

func (f *openFile) roomToReserve(offset, length int64) (int64, error) {
	t := f.tree
	if err := t.index.Writable(); err != nil {
		return 0, err
	}
	var room, allocated int64
	if err := t.viewFile(f.ino, func(n *inode) { allocated = n.Allocated }); err != nil {
		return 0, err
	}
	if length-allocated > t.plan.Capacity() {
		return 0, t.full(min(length-allocated, MaxFileSize/4))
	}
	err := eachSlot(offset, length, func(slot uint64, start, end int) error {
		return t.viewInode(f.ino, func(x *txn, n *inode) error {
			extents, err := x.extents(n, slot)
			if _, holes := extents.Holes(start, end).Sizes(); holes > 0 {
				room += reservedCost(holes) + pieceOverhead
			}
			return err
		})
	})
	return room, err
}

// reserve fills a range's holes, and pays for each from the room taken for all.
func (f *openFile) reserve(offset, length int64, room *int64) error {
	return eachSlot(offset, length, func(slot uint64, start, end int) error {
		return f.tree.updateContent(f.ino, space.Promised, func(x *txn, n *inode) error {
			before := n.Allocated
			_, err := x.editSlot(n, slot, func(extents record.Extents) record.Extents {
				for _, hole := range extents.Holes(start, end) {
					extents = extents.Put(hole)
				}
				return extents
			})
			x.OnCommit(func() {
				paid := min(*room, reservedCost(n.Allocated-before)+pieceOverhead)
				*room -= paid
				f.tree.ledger.Add(-paid)
			})
			return err
		})
	})
}

// PunchHole makes a range read as zeros, and gives its room back. The size stays.
func (f *File) PunchHole(offset, length int64) error {
	return f.do(func(f *openFile) error {
		if offset < 0 || length < 0 {
			return syscall.EINVAL
		}
		end := offset + min(length, MaxFileSize-offset)
		return f.afterFlush(func() (err error) {
			for err == nil && offset < end {
				offset, err = f.punchNext(offset, end)
			}
			return err
		})
	})
}

// punchNext cuts the range out of its first slot that has a record, and returns where to go on.
func (f *openFile) punchNext(offset, end int64) (next int64, err error) {
	var slot uint64
	var left record.Extents
	err = f.changeSlots(space.Promised, func(x *txn, n *inode) error {
		x.changeContent(n)
		if slot, _ = slotAt(offset); slot >= n.Slots {
			next = end
			return nil
		}
		s, err := x.slotFrom(n, slot)
		if err != nil {
			return err
		}
		slot, next = s.number, slotStart(s.number+1)
		from, to := max(offset-slotStart(slot), 0), min(end-slotStart(slot), slotSize)
		left, err = x.editSlot(n, slot, func(old record.Extents) record.Extents { return old.Cut(int(from), int(max(from, to))) })
		return err
	})
	if err == nil {
		f.tree.tidyIfDue(f.ino, slot, left)
	}
	return next, err
}
