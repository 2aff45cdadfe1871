package tree

import (
	"slices"

	"github.com/larderfs/larder/cache/internal/record"
)

// Range is the bytes of a file from Start up to End.
type Range struct{ Start, End int64 }

// Missing lists the parts of a partial file that were never written, in order. It is exact
// unless one MiB holds over 500 separate runs of data: then gaps under 4 KiB there may count as written.
func (f *File) Missing() (gaps []Range, err error) {
	err = f.do(func(f *openFile) error {
		gaps, err = f.missing(0, MaxFileSize)
		return err
	})
	return gaps, err
}

// missing looks at a slot at a time, so that a huge file does not hold up changes.
func (f *openFile) missing(offset, end int64) (gaps []Range, err error) {
	add := func(start, end int64) {
		if last := len(gaps) - 1; last >= 0 && gaps[last].End == start {
			gaps[last].End = end
		} else if start < end {
			gaps = append(gaps, Range{start, end})
		}
	}
	for err == nil && offset < end {
		err = f.tree.viewInode(f.ino, func(x *txn, n *inode) error {
			if end = min(end, f.tree.attrOf(n).Size); offset >= end {
				return nil
			}
			slot, start := slotAt(offset)
			next, err := f.nextWrittenSlot(x, n, slot)
			if err != nil || next > slot {
				add(offset, min(slotStart(next), end))
				offset = slotStart(next)
				return err
			}
			written, err := f.writtenIn(x, n, slot)
			for _, hole := range written.Holes(start, int(min(end-slotStart(slot), slotSize))) {
				add(slotStart(slot)+int64(hole.Start), slotStart(slot)+int64(hole.End))
			}
			offset = slotStart(slot + 1)
			return err
		})
	}
	return gaps, err
}

// nextWrittenSlot returns the first slot from this one on that has a record or a piece.
func (f *openFile) nextWrittenSlot(x *txn, n *inode, slot uint64) (uint64, error) {
	next := uint64(MaxFileSize / slotSize)
	if slot < n.Slots {
		s, err := x.slotFrom(n, slot)
		if err != nil {
			return next, err
		}
		next = s.number
	}
	for _, buffered := range f.bufferedSlots() {
		if buffered >= slot {
			return min(next, buffered), nil
		}
	}
	return next, nil
}

// bufferedSlots lists the slots that have pieces, in order.
func (f *openFile) bufferedSlots() (slots []uint64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, p := range f.queue {
		slots = append(slots, p.slot)
	}
	for slot := range f.dirty {
		slots = append(slots, slot)
	}
	slices.Sort(slots)
	return slices.Compact(slots)
}

// writtenIn maps the bytes of a slot that were written, stored or not.
func (f *openFile) writtenIn(x *txn, n *inode, slot uint64) (record.Extents, error) {
	extents, err := x.extents(n, slot)
	written := extents.Data()
	f.eachPiece(slot, func(p *piece) {
		for _, e := range p.extents {
			written = written.Put(record.Reserve(e.Start, e.End))
		}
	})
	return written, err
}

// writtenBytes counts the bytes of a file that hold data.
func (t *Tree) writtenBytes(ino Ino) (bytes int64, err error) {
	err = t.viewInode(ino, func(x *txn, n *inode) error {
		if bytes = n.Allocated; n.Reserves {
			err := scanDecoded(x, n.key(record.SlotTable), "", record.DecodeSlot, func(_ string, s record.Slot) bool {
				_, reserved := s.Extents.Sizes()
				bytes -= reserved
				return true
			})
			if err != nil {
				return err
			}
		}
		f := t.files.get(ino)
		if f == nil {
			return nil
		}
		for _, slot := range f.bufferedSlots() {
			stored, err := x.extents(n, slot)
			if err != nil {
				return err
			}
			before, _ := stored.Sizes()
			written, err := f.writtenIn(x, n, slot)
			if err != nil {
				return err
			}
			data, buffered := written.Sizes()
			bytes += data + buffered - before
		}
		return nil
	})
	return bytes, err
}
