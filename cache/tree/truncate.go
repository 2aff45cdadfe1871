package tree

import (
	"errors"
	"syscall"

	"github.com/larderfs/larder/cache/internal/record"
	"github.com/larderfs/larder/cache/internal/space"
)

var errTrimming = errors.New("slots past the end are left to delete")

// updateContent is update for a change of slots, which first needs an earlier truncation finished.
func (t *Tree) updateContent(ino Ino, priority space.Priority, change func(*txn, *inode) error) error {
	for {
		err := t.update(priority, withInode(ino, func(x *txn, n *inode) error {
			if n.Trimming {
				return errTrimming
			}
			return change(x, n)
		}))
		if !errors.Is(err, errTrimming) {
			return err
		}
		if err := t.finishTrim(ino); err != nil {
			return err
		}
	}
}

// truncate commits a change that sets a file's size.
func (t *Tree) truncate(ino Ino, size int64, through *File, change func(*txn, *inode) error) error {
	if err := checkRange(0, size); err != nil {
		return err
	}
	return t.withFile(ino, func(f *openFile) error {
		err := f.prepareResize(size, through)
		if err != nil {
			return err
		}
		if size == 0 {
			err = f.empty(change)
		} else {
			err = f.afterFlush(func() error { return f.changeSlots(space.Promised, change) })
		}
		if err != nil {
			return err
		}
		t.report(t.finishTrim(ino)) // the size is set; what this leaves is purged later
		if slot, start := slotAt(size); start > 0 {
			t.tidySlotIfDue(ino, slot)
		}
		return nil
	})
}

// prepareResize applies the rules of Partial: one writer, and room for what is added.
func (f *openFile) prepareResize(size int64, through *File) error {
	t := f.tree
	var partial bool
	var before int64
	if through == nil && size == 0 {
		through = t.files.opener(f)
	}
	err := afterClosers(func() error {
		return t.viewInode(f.ino, func(x *txn, n *inode) (err error) {
			if f.arriving.Load() {
				return syscall.EBUSY
			}
			if partial, err = x.isPartial(n); err != nil || !partial {
				return err
			}
			before = t.attrOf(n).Size
			return t.files.checkWriters(f.ino, through, 0)
		})
	})
	if err != nil || !partial || size <= before {
		return err
	}
	return f.allocate(before, size-before, true, true)
}

// empty truncates to nothing. It stores no buffered bytes first, so it works on a full disk.
func (f *openFile) empty(change func(*txn, *inode) error) error {
	f.order.Lock()
	defer f.order.Unlock()
	var unstored []*piece
	err := f.changeSlots(space.Upkeep, func(x *txn, n *inode) error {
		x.OnCommit(func() { unstored = f.detach() })
		return change(x, n)
	})
	f.tree.retireUnstored(unstored)
	return err
}

// changeSlots commits a change of content other than a write. It needs order.
func (f *openFile) changeSlots(priority space.Priority, change func(*txn, *inode) error) error {
	return f.tree.updateContent(f.ino, priority, func(x *txn, n *inode) error {
		x.OnCommit(func() {
			f.changes.Add(1)
			f.storedSize.Store(n.Size)
		})
		return change(x, n)
	})
}

// resize sets a file's size in one step, however many slots that leaves to delete.
func (x *txn) resize(n *inode, size int64) error {
	x.changeContent(n)
	grows := size > n.Size
	if n.Size = size; grows {
		return nil
	}
	slot, start := slotAt(size)
	if start > 0 {
		_, err := x.editSlot(n, slot, func(old record.Extents) record.Extents { return old.Cut(start, slotSize) })
		if err != nil {
			return err
		}
		slot++
	}
	if slot >= n.Slots {
		return nil
	}
	firstGone, err := x.slotFrom(n, slot)
	if err != nil {
		return err
	}
	n.Slots, n.Trimming = firstGone.gapStart(), true
	return x.trim(n)
}

// trim deletes a batch of the slots past a file's end, and clears n.Trimming after the last.
func (x *txn) trim(n *inode) error {
	n.changed = true
	var doomed []storedSlot
	n.Trimming = false
	changes := x.Changes()
	err := scanDecoded(x, n.key(record.SlotTable), n.slotKey(record.SlotTable, n.Slots), record.DecodeSlot,
		func(key string, s record.Slot) bool {
			if n.Trimming = changes >= batchChanges; !n.Trimming {
				doomed = append(doomed, storedSlot{s, record.Number(key, 1)})
				changes += 1 + 2*len(s.Extents)
			}
			return !n.Trimming
		})
	if err != nil {
		return err
	}
	for _, s := range doomed {
		x.Delete(n.slotKey(record.SlotTable, s.number))
		if err := x.account(n, s.number, s.Extents, nil); err != nil {
			return err
		}
	}
	return nil
}

func (t *Tree) finishTrim(ino Ino) error {
	for more := true; more; {
		err := t.update(space.Upkeep, withInode(ino, func(x *txn, n *inode) (err error) {
			if n.Trimming {
				err = x.trim(n)
			}
			more = n.Trimming
			return err
		}))
		if err != nil {
			return err
		}
	}
	return nil
}
