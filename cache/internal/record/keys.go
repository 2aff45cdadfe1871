// Package record defines the records of the index: their keys and their bytes.
// Numbers are big-endian. Fields that change often have a fixed width, so that
// changing them takes no room.
package record

import (
	"encoding/binary"

	"github.com/larderfs/larder/cache/internal/index"
	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/crypto"
)

// The tables, each with its key and its value.
const (
	TotalsKey   = "T" // → Totals
	InodeTable  = "i" // inode → Inode
	EntryTable  = "e" // folder, name's hash → Entry
	LinkTable   = "l" // inode, folder, name's hash → nothing: a name besides Inode.Home
	XattrTable  = "x" // inode, name's hash → Xattr
	SlotTable   = "s" // inode, slot → Slot
	WasteTable  = "w" // inode, slot → Waste
	OrphanTable = "o" // inode → nothing: it has no name, or slots past its end
	ChunkTable  = "c" // chunk → Chunk
	PlaceTable  = "r" // pack, offset → chunk
	PackTable   = "p" // pack → Pack
	PinTable    = "n" // inode → nothing: it is kept local
	ShelfTable  = "k" // shelf's hash, key's hash → where an item of package shelf is
)

// The tables that a remote adds.
const (
	HeadKey        = "H" // → Head
	IdentityTable  = "j" // identity → inode, unless that is its counter
	MarkTable      = "u" // inode → Mark; inode, kind, slot or hash → Touch
	GraveTable     = "g" // identity → Touch: its deletion is unsent
	MoveTable      = "v" // chunk → Touch: its new place is unsent
	HoldTable      = "h" // home, writer, pack → nothing
	MachineTable   = "m" // home → Machine
	FlagTable      = "f" // inode → nothing: it is a conflict copy, or damaged
	DisplacedTable = "d" // inode, folder, name's hash → the name that it had to give up for that one
)

// Tables describes them to the index.
func Tables() []index.Table {
	table := func(prefix string, keySize int, ordered bool) index.Table {
		return index.Table{Prefix: prefix[0], KeySize: 1 + keySize, Ordered: ordered}
	}
	return []index.Table{
		table(TotalsKey, 0, false), table(InodeTable, 8, true), table(EntryTable, 24, false),
		table(LinkTable, 32, false), table(XattrTable, 24, true), table(SlotTable, 16, true),
		table(WasteTable, 16, false), table(OrphanTable, 8, false), table(ChunkTable, 16, false),
		table(PlaceTable, 20, true), table(PackTable, 16, false), table(PinTable, 8, false),
		table(ShelfTable, 32, false),
		table(HeadKey, 0, false), table(MarkTable, 33, true), // the longest; its values never go in pieces
		table(IdentityTable, 16, true), table(GraveTable, 16, false), table(MoveTable, 16, false), table(HoldTable, 32, false),
		table(MachineTable, 8, false), table(FlagTable, 8, false), table(DisplacedTable, 32, false),
	}
}

var be = binary.BigEndian

// Key is a table's prefix followed by numbers.
func Key(table string, numbers ...uint64) string {
	key := append(make([]byte, 0, 32), table...)
	for _, n := range numbers {
		key = be.AppendUint64(key, n)
	}
	return string(key)
}

// Number is the n-th number of a key, from 0.
func Number(key string, n int) uint64 { return be.Uint64([]byte(key[1+8*n:][:8])) }

// Link is one name of an inode.
type Link struct {
	Folder uint64
	Name   crypto.Sum
}

// EntryKey is the key of the entry that the link stands for.
func (l Link) EntryKey() string { return Key(EntryTable, l.Folder) + string(l.Name[:]) }

// Key is the link's key in the link table.
func (l Link) Key(inode uint64) string { return Key(LinkTable, inode, l.Folder) + string(l.Name[:]) }

// LinkFromKey is the inverse of [Link.Key].
func LinkFromKey(key string) Link {
	return Link{Folder: Number(key, 1), Name: crypto.Sum([]byte(key[17:]))}
}

// XattrKey is the key of an extended attribute.
func XattrKey(inode uint64, name crypto.Sum) string { return Key(XattrTable, inode) + string(name[:]) }

// ChunkKey is the key of a chunk.
func ChunkKey(sum crypto.Sum) string { return ChunkTable + string(sum[:]) }

// ChunkSum is the inverse of [ChunkKey].
func ChunkSum(key string) crypto.Sum { return crypto.Sum([]byte(key[1:])) }

// PackID is the inverse of [PackKey].
func PackID(key string) pack.ID { return pack.ID([]byte(key[1:])) }

// PackKey is the key of a pack.
func PackKey(id pack.ID) string { return PackTable + string(id[:]) }

// PlacePrefix starts the keys of all places in a pack.
func PlacePrefix(id pack.ID) string { return PlaceTable + string(id[:]) }

// PlaceKey is the key of the place where a chunk is stored.
func PlaceKey(c *pack.Chunk) string {
	return PlacePrefix(c.Pack) + string(be.AppendUint32(nil, c.Offset))
}
