package tree

import (
	"bytes"
	"context"
	"slices"

	"github.com/larderfs/larder/cache/internal/archive"
	"github.com/larderfs/larder/cache/internal/index"
	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/cache/internal/record"
	"github.com/larderfs/larder/cache/internal/space"
)

// importCommit makes the shared records what a commit says, and derives the
// rest. Each step may be done twice, so a crash only means starting again.
func (t *Tree) importCommit(ctx context.Context, c *archive.Commit) error {
	// A chunk goes after the slots that used it, and a pack after its chunks.
	var late []index.Change
	apply := func(changes []index.Change) error {
		now := make([]index.Change, 0, len(changes))
		for _, change := range changes {
			if table := change.Key[:1]; change.Value == nil && (table == record.ChunkTable || table == record.PackTable) {
				late = append(late, change)
			} else {
				now = append(now, change)
			}
		}
		return t.importChanges(now)
	}
	from := ""
	err := t.eachPart(ctx, c, func(changes []index.Change) error {
		if c.Full && len(changes) > 0 {
			end := index.After(changes[len(changes)-1].Key)
			gone, err := t.recordsMissingFrom(changes, from, end)
			if err != nil {
				return err
			}
			changes, from = append(changes, gone...), end
		}
		return apply(changes)
	})
	if err == nil && c.Full {
		var gone []index.Change
		if gone, err = t.recordsMissingFrom(nil, from, "\xff"); err == nil {
			err = apply(gone)
		}
	}
	if err != nil {
		return err
	}
	for _, p := range c.Packs {
		late = append(late, index.Change{Key: record.PackKey(p.ID), Value: record.Pack{End: p.Size, Tag: p.Tag}.Encode()})
	}
	if err := t.importChanges(late); err != nil {
		return err
	}
	return t.update(space.Upkeep, func(x *txn) error {
		totals, err := x.totals()
		if err != nil {
			return err
		}
		totals.NextInode = max(totals.NextInode, c.NextInode)
		return x.changeHead(func(h *record.Head) {
			if advance(h, c.Number, c.Token); c.Full {
				h.Checkpoint = c.Number
			}
		})
	})
}

// recordsMissingFrom returns a deletion for each shared record from a key up to end that a full commit does not have.
func (t *Tree) recordsMissingFrom(changes []index.Change, from, end string) (gone []index.Change, err error) {
	err = t.view(func(x *txn) error {
		for _, table := range record.SharedTables {
			if from > string(table+1) {
				continue
			}
			err := x.Scan(string(table), from, func(key string, _ []byte) bool {
				for len(changes) > 0 && changes[0].Key < key {
					changes = changes[1:]
				}
				if key < end && (len(changes) == 0 || changes[0].Key != key) {
					gone = append(gone, index.Change{Key: key})
				}
				return key < end
			})
			if err != nil {
				return err
			}
		}
		return nil
	})
	return gone, err
}

func (t *Tree) importChanges(changes []index.Change) error {
	for len(changes) > 0 {
		var done int
		err := t.grow(t.ctx, func(x *txn) error {
			size := 0
			for done = 0; done < len(changes) && x.Changes() < batchChanges && size < 64<<10; done++ {
				if err := x.importChange(changes[done]); err != nil {
					return err
				}
				size += len(changes[done].Value)
			}
			return nil
		})
		if err != nil {
			return err
		}
		changes = changes[done:]
	}
	return nil
}

func (x *txn) importChange(c index.Change) error {
	old, err := x.Get(c.Key)
	if err != nil {
		return err
	}
	if same, err := record.Shared(c.Key, old); err != nil || ((old == nil) == (c.Value == nil) && bytes.Equal(same, c.Value)) {
		return err
	}
	value := slices.Clone(c.Value) // so that it does not keep its whole part in memory
	switch c.Key[:1] {
	case record.ChunkTable:
		return x.importChunk(c.Key, value)
	case record.PackTable:
		return x.importPack(record.PackID(c.Key), value)
	case record.InodeTable:
		value, err = x.importInode(record.Number(c.Key, 0), old, value)
	case record.SlotTable:
		err = x.importSlot(c.Key, old, value)
	}
	if value == nil {
		x.Delete(c.Key)
	} else {
		x.Put(c.Key, value, index.Scattered)
	}
	return err
}

func (x *txn) importChunk(key string, value []byte) error {
	old, err := x.findChunk(record.ChunkSum(key))
	if err != nil {
		return err
	}
	if value == nil {
		if old.References > 0 {
			return missing("a chunk that is in use")
		}
		x.Delete(key)
		return x.unplace(old)
	}
	c, err := record.DecodeChunk(record.ChunkSum(key), value)
	if err != nil {
		return err
	}
	if old != nil {
		return x.move(old, c.Chunk)
	}
	return x.place(&record.Chunk{Chunk: c.Chunk}, index.Scattered)
}

func (x *txn) importPack(id pack.ID, value []byte) error {
	old, _, err := x.packRecord(id)
	if err != nil {
		return err
	}
	if value == nil {
		if old.Live > 0 {
			return missing("a pack that is in use")
		}
		x.Delete(record.PackKey(id))
		return nil
	}
	use, err := record.DecodePack(value)
	use.Live, use.Stage = old.Live, record.Committed
	x.Put(record.PackKey(id), use.Encode(), index.Scattered)
	return err
}

// importInode returns the value to store. A nameless inode does not become an
// orphan here: the machine that has it open decides when it goes.
func (x *txn) importInode(ino uint64, old, value []byte) ([]byte, error) {
	totals, err := x.totals()
	if err != nil {
		return nil, err
	}
	if old == nil {
		totals.Inodes++
		return value, second(record.DecodeInode(value))
	}
	x.Delete(record.Key(record.OrphanTable, ino))
	if value == nil {
		totals.Inodes--
		x.Delete(record.Key(record.PinTable, ino))
		return nil, nil
	}
	return value, second(record.DecodeInode(value))
}

func second[T any](_ T, err error) error { return err }

func (x *txn) importSlot(key string, old, value []byte) error {
	var slots [2]record.Slot
	for i, stored := range [...][]byte{old, value} {
		if stored != nil {
			var err error
			if slots[i], err = record.DecodeSlot(stored); err != nil {
				return err
			}
		}
	}
	// The inode's own counts come with its record.
	return x.account(&inode{ino: Ino(record.Number(key, 0))}, record.Number(key, 1), slots[0].Extents, slots[1].Extents)
}
