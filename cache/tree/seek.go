package tree

import "syscall"

// NextData returns the first offset from this one on that holds data, as SEEK_DATA does.
func (f *File) NextData(offset int64) (int64, error) { return f.seek(offset, true) }

// NextHole returns the first offset from this one on that holds none, as SEEK_HOLE does.
func (f *File) NextHole(offset int64) (int64, error) { return f.seek(offset, false) }

func (f *File) seek(offset int64, wantData bool) (int64, error) {
	err := f.do(func(f *openFile) error {
		if err := f.flush(); err != nil {
			return err
		}
		var size int64
		if err := f.tree.viewFile(f.ino, func(n *inode) { size = n.Size }); err != nil {
			return err
		}
		if offset < 0 || offset >= size {
			return syscall.ENXIO
		}
		if f.arriving.Load() { // cp would take what is still to come for zeros
			if !wantData {
				offset = size
			}
			return nil
		}
		// A slot at a time, so that a huge file does not hold up changes.
		for found := false; !found && offset < size; {
			err := f.tree.viewInode(f.ino, func(x *txn, n *inode) (err error) {
				offset, found, err = x.seekStep(n, offset, wantData)
				return err
			})
			if err != nil {
				return err
			}
		}
		if offset = min(offset, size); offset == size && wantData {
			return syscall.ENXIO
		}
		return nil
	})
	return offset, err
}

// seekStep returns the answer, or the offset to go on from.
func (x *txn) seekStep(n *inode, offset int64, wantData bool) (next int64, found bool, err error) {
	slot, start := slotAt(offset)
	s := storedSlot{number: MaxFileSize / slotSize}
	if slot < n.Slots {
		if s, err = x.slotFrom(n, slot); err != nil {
			return 0, false, err
		}
	}
	if s.number != slot {
		if wantData {
			return slotStart(s.number), false, nil
		}
		return offset, true, nil
	}
	matches := s.Extents.Within(start, slotSize).Data()
	if !wantData {
		matches = matches.Holes(start, slotSize)
	}
	if len(matches) == 0 {
		return slotStart(slot + 1), false, nil
	}
	return slotStart(slot) + int64(matches[0].Start), true, nil
}
