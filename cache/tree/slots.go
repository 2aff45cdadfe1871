package tree

import (
	"slices"

	"github.com/larderfs/larder/cache/internal/index"
	"github.com/larderfs/larder/cache/internal/record"
)

const slotSize = record.SlotSize

// slotAt splits an offset in a file.
func slotAt(offset int64) (slot uint64, start int) {
	return uint64(offset / slotSize), int(offset % slotSize)
}

func slotStart(slot uint64) int64 { return int64(slot) * slotSize }

// storedSlot is a slot that has a record.
type storedSlot struct {
	record.Slot
	number uint64
}

// gapStart is the first of the empty slots before it, or itself.
func (s storedSlot) gapStart() uint64 { return s.number - s.Gap }

func (n *inode) slotKey(table string, slot uint64) string {
	return record.Key(table, uint64(n.ino), slot)
}

// slotFrom returns the first record at or after a slot below n.Slots, and
// makes sure that none was lost before it.
func (x *txn) slotFrom(n *inode, slot uint64) (storedSlot, error) {
	key := n.slotKey(record.SlotTable, slot)
	value, err := x.Get(key)
	if err == nil && value == nil {
		key, value, err = x.first(n.key(record.SlotTable), key)
	}
	if err != nil {
		return storedSlot{}, err
	}
	if value == nil {
		return storedSlot{}, missing("part of a file")
	}
	s := storedSlot{number: record.Number(key, 1)}
	if s.Slot, err = record.DecodeSlot(value); err == nil && (s.gapStart() > slot || s.number >= n.Slots) {
		err = missing("part of a file")
	}
	return s, err
}

// extents returns a slot's extents, which the caller may change.
func (x *txn) extents(n *inode, slot uint64) (record.Extents, error) {
	if slot >= n.Slots {
		return nil, nil
	}
	s, err := x.slotFrom(n, slot)
	if err != nil || s.number != slot {
		return nil, err
	}
	return s.Extents, nil
}

// editSlot replaces a slot's extents, and returns the new ones. Chunks that
// they add must be admitted. n must not be trimming.
func (x *txn) editSlot(n *inode, slot uint64, edit func(record.Extents) record.Extents) (record.Extents, error) {
	var at storedSlot // the record whose gap, or itself, is this slot
	var old record.Extents
	if slot < n.Slots {
		var err error
		if at, err = x.slotFrom(n, slot); err != nil {
			return nil, err
		}
		if at.number == slot {
			old = at.Extents
		}
	}
	now := edit(slices.Clone(old))
	if slices.Equal(old, now) {
		return now, nil
	}
	x.noteSlot(n, slot, old, now)
	switch {
	case len(now) == 0:
		if err := x.dropSlot(n, at); err != nil {
			return nil, err
		}
	case slot >= n.Slots:
		x.putSlot(n, slot, n.Slots, now)
		n.Slots = slot + 1
	default:
		x.putSlot(n, slot, at.gapStart(), now)
		if at.number != slot {
			x.putSlot(n, at.number, slot+1, at.Extents)
		}
	}
	return now, x.account(n, slot, old, now)
}

func (x *txn) putSlot(n *inode, slot, gapStart uint64, extents record.Extents) {
	x.Put(n.slotKey(record.SlotTable, slot), record.Slot{Gap: slot - gapStart, Extents: extents}.Encode(), index.Scattered)
}

// dropSlot joins a slot to the hole around it.
func (x *txn) dropSlot(n *inode, s storedSlot) error {
	x.Delete(n.slotKey(record.SlotTable, s.number))
	if s.number+1 == n.Slots {
		n.Slots = s.gapStart()
		return nil
	}
	next, err := x.slotFrom(n, s.number+1)
	if err == nil {
		x.putSlot(n, next.number, s.gapStart(), next.Extents)
	}
	return err
}

// account updates all that follows from a slot's extents.
func (x *txn) account(n *inode, slot uint64, old, now record.Extents) error {
	oldData, oldReserved := old.Sizes()
	data, reserved := now.Sizes()
	n.Allocated += data + reserved - oldData - oldReserved
	n.Reserves = n.Allocated > 0 && (n.Reserves || reserved > 0)
	n.changed = true
	if err := x.addReserved(reserved - oldReserved); err != nil {
		return err
	}
	switch before, waste := old.Waste(), now.Waste(); {
	case waste.Dead > 0:
		x.Put(n.slotKey(record.WasteTable, slot), waste.Encode(), index.Scattered)
	case before.Dead > 0:
		x.Delete(n.slotKey(record.WasteTable, slot))
	}
	pinned, err := x.isPinned(n)
	if err != nil {
		return err
	}
	oldChunks, chunks := old.Chunks(), now.Chunks()
	for _, c := range chunks {
		if !slices.Contains(oldChunks, c) {
			if err := x.retain(c, pinned); err != nil {
				return err
			}
		}
	}
	for _, c := range oldChunks {
		if !slices.Contains(chunks, c) {
			if err := x.release(c); err != nil {
				return err
			}
		}
	}
	return nil
}

// reservedCost is the room that this many reserved bytes hold, with their seals and records.
func reservedCost(bytes int64) int64 { return bytes + bytes/32 }

// reservedRoom is what the ledger holds for reserved bytes. With a remote that is nothing: a writer waits for uploads.
func (t *Tree) reservedRoom(bytes int64) int64 {
	if t.archive != nil {
		return 0
	}
	return reservedCost(bytes)
}

func (x *txn) addReserved(bytes int64) error {
	if bytes == 0 {
		return nil
	}
	totals, err := x.totals()
	if err != nil {
		return err
	}
	cost := x.tree.reservedRoom(totals.Reserved+bytes) - x.tree.reservedRoom(totals.Reserved)
	totals.Reserved += bytes
	x.OnCommit(func() { x.tree.ledger.Add(cost) })
	return nil
}
