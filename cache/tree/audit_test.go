package tree

import (
	"errors"
	"fmt"
	"maps"

	"github.com/larderfs/larder/cache/internal/record"
	"github.com/larderfs/larder/crypto"
)

// audit derives every count and back reference afresh, and compares them with the stored ones.
func audit(t *Tree) error {
	return t.view(func(x *txn) error {
		a := auditor{
			x: x, derived: map[string]string{}, inodes: map[Ino]record.Inode{},
			references: map[crypto.Sum]uint64{}, counts: map[Ino]*inodeCounts{},
		}
		for _, step := range []func() error{a.readInodes, a.readEntries, a.readSlots, a.readChunks, a.compare} {
			if err := errors.Join(step(), a.err); err != nil {
				return err
			}
		}
		return nil
	})
}

type inodeCounts struct {
	names, subfolders, xattrs uint32
	entries, allocated        int64
	slots                     uint64
	hasHome                   bool
}

type auditor struct {
	x          *txn
	err        error
	derived    map[string]string
	inodes     map[Ino]record.Inode
	counts     map[Ino]*inodeCounts
	references map[crypto.Sum]uint64
	totals     record.Totals
}

func (a *auditor) require(ok bool, format string, args ...any) bool {
	if !ok {
		a.err = errors.Join(a.err, fmt.Errorf(format, args...))
	}
	return ok
}

func (a *auditor) countsOf(ino uint64) *inodeCounts {
	if c := a.counts[Ino(ino)]; a.require(c != nil, "a record names the missing inode %d", ino) {
		return c
	}
	return &inodeCounts{}
}

func (a *auditor) readInodes() error {
	return scanDecoded(a.x, record.InodeTable, "", record.DecodeInode, func(key string, n record.Inode) bool {
		ino := record.Number(key, 0)
		a.inodes[Ino(ino)], a.counts[Ino(ino)] = n, &inodeCounts{}
		a.totals.Inodes++
		if n.Links == 0 || n.Trimming {
			a.derived[record.Key(record.OrphanTable, ino)] = ""
		}
		if isFlagged(&n) {
			a.derived[record.Key(record.FlagTable, ino)] = ""
		}
		if n.ID.Counter != ino {
			a.derived[n.ID.Key(record.IdentityTable)] = record.Key("", ino)
		}
		return true
	})
}

func (a *auditor) readEntries() error {
	err := scanDecoded(a.x, record.EntryTable, "", record.DecodeEntry, func(key string, e record.Entry) bool {
		link := a.x.link(Ino(record.Number(key, 0)), e.Name)
		n := inode{Inode: a.inodes[Ino(e.Inode)]}
		a.require(link.EntryKey() == key && e.Type == n.kind(), "entry %q is wrong", e.Name)
		a.countsOf(link.Folder).entries++
		a.countsOf(e.Inode).names++
		if n.isFolder() {
			a.countsOf(link.Folder).subfolders++
		}
		if link == n.Home {
			a.countsOf(e.Inode).hasHome = true
		} else {
			a.derived[link.Key(e.Inode)] = ""
		}
		return true
	})
	return errors.Join(err, a.x.Scan(record.XattrTable, "", func(key string, _ []byte) bool {
		a.countsOf(record.Number(key, 0)).xattrs++
		return true
	}))
}

func (a *auditor) readSlots() error {
	return scanDecoded(a.x, record.SlotTable, "", record.DecodeSlot, func(key string, s record.Slot) bool {
		ino, slot := record.Number(key, 0), record.Number(key, 1)
		n, c := a.inodes[Ino(ino)], a.countsOf(ino)
		if slot < n.Slots {
			a.require(slot-s.Gap == c.slots, "inode %d: slot %d has the wrong gap", ino, slot)
			c.slots = slot + 1
			for _, e := range s.Extents {
				a.require(!e.HasChunk() || slotStart(slot)+int64(e.End) <= n.Size, "inode %d has data past its end", ino)
			}
		} else {
			a.require(n.Trimming, "inode %d: slot %d is past its end", ino, slot)
		}
		data, reserved := s.Extents.Sizes()
		c.allocated += data + reserved
		a.totals.Reserved += reserved
		a.require(len(s.Extents) > 0 && (reserved == 0 || n.Reserves), "inode %d: slot %d is empty or unflagged", ino, slot)
		if waste := s.Extents.Waste(); waste.Dead > 0 {
			a.derived[record.Key(record.WasteTable, ino, slot)] = string(waste.Encode())
		}
		for _, ref := range s.Extents.Chunks() {
			a.references[ref.Sum]++
		}
		return true
	})
}

func (a *auditor) readChunks() error {
	live := map[string]int64{}
	err := a.x.Scan(record.ChunkTable, "", func(key string, value []byte) bool {
		c, err := record.DecodeChunk(crypto.Sum([]byte(key[1:])), value)
		a.require(err == nil && c.References > 0 && c.References == a.references[c.Sum], "chunk %x has the wrong count", c.Sum)
		delete(a.references, c.Sum)
		a.derived[record.PlaceKey(&c.Chunk)] = string(c.Sum[:])
		live[record.PackKey(c.Pack)] += c.StoredSize()
		a.totals.Stored += c.StoredSize()
		return true
	})
	a.require(len(a.references) == 0, "%d chunks are missing", len(a.references))
	stored := map[string]int64{}
	err = errors.Join(err, scanDecoded(a.x, record.PackTable, "", record.DecodePack, func(key string, p record.Pack) bool {
		stored[key] = p.Live
		return true
	}))
	a.require(maps.Equal(live, stored), "the packs' live bytes are wrong")
	return err
}

func (a *auditor) compare() error {
	for ino, stored := range a.inodes {
		n, c := inode{Inode: stored}, a.counts[ino]
		links := c.names
		if n.isFolder() && (links > 0 || ino == Root || !n.isShared()) {
			links = 2 + c.subfolders
		}
		above := stored
		for range a.inodes {
			if above.Home.Folder != 0 {
				above = a.inodes[Ino(above.Home.Folder)]
			} else {
				break
			}
		}
		a.require(above.Home.Folder == 0 && (above.Links > 0 || n.Links == 0), "inode %d is in a cycle, or below a deleted folder", ino)
		a.require(n.Links == links && c.hasHome == (c.names > 0) && n.Xattrs == c.xattrs && n.Allocated == c.allocated &&
			n.Slots == c.slots && (!n.isFolder() || n.Size == c.entries), "inode %d is %+v, but counts as %+v", ino, stored, *c)
	}
	stored := map[string]string{}
	for _, table := range []string{record.OrphanTable, record.LinkTable, record.WasteTable, record.PlaceTable, record.FlagTable, record.IdentityTable} {
		err := a.x.Scan(table, "", func(key string, value []byte) bool {
			stored[key] = string(value)
			return true
		})
		if err != nil {
			return err
		}
	}
	for _, table := range []string{record.MarkTable, record.GraveTable, record.MoveTable} {
		marked := uint64(0)
		err := a.x.Scan(table, "", func(key string, _ []byte) bool {
			if ino := record.Number(key, 0); table == record.MarkTable && key != record.Key(table, ino) {
				return a.require(ino == marked || a.inodes[Ino(ino)].Links == 0 && a.inodes[Ino(ino)].Mode != 0, "inode %d has a touch and no mark", ino)
			}
			marked, a.totals.Marks = record.Number(key, 0), a.totals.Marks+1
			return a.require(table != record.MarkTable || a.inodes[Ino(marked)].Links > 0, "inode %d has a mark and no name", marked)
		})
		if err != nil {
			return err
		}
	}
	a.require(maps.Equal(stored, a.derived), "%d derived records are stored, and differ from the %d right ones", len(stored), len(a.derived))
	totals, err := a.x.totals()
	if err == nil {
		a.require(totals.Inodes == a.totals.Inodes && totals.Stored == a.totals.Stored && totals.Reserved == a.totals.Reserved &&
			totals.Marks == a.totals.Marks,
			"the totals are %+v, but count as %+v", *totals, a.totals)
	}
	return err
}
