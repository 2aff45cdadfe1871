package record

import (
	"encoding/binary"
	"math"
	"time"

	"github.com/larderfs/larder/cache/internal/codec"
	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/crypto"
)

// Scope says how much of a [Node] a commit changes.
type Scope uint8

// The scopes.
const (
	// Context is an unchanged folder above a change, for a machine that has deleted it.
	Context Scope = iota
	// OnlyTimes is a folder whose entries changed.
	OnlyTimes
	All
)

// Coverage says which of a file's slots a [Node] holds.
type Coverage uint8

// The coverages.
const (
	NoSlots Coverage = iota
	ChangedSlots
	AllSlots
)

// ThisCommit is the stamp of a change in the commit that holds it, whose number is not known in advance.
const ThisCommit = math.MaxUint64

// Name is one of a node's names.
type Name struct {
	Folder ID
	Name   string
}

// PlacedSlot is a slot with the places of its chunks. With no extents it is a hole.
type PlacedSlot struct {
	Number  uint64
	Extents Extents
	Chunks  []pack.Chunk
}

// Node is an inode as commits hold it: with identities for numbers, and nothing derived.
type Node struct {
	ID                     ID
	Scope                  Scope
	Coverage               Coverage
	Conflict, Damaged      bool
	Stamps                 Stamps
	Mode, UID, GID, Device uint32
	Size                   int64
	Atime, Mtime, Ctime    time.Time
	Target                 string
	Names                  []Name
	Xattrs                 []Xattr
	Slots                  []PlacedSlot
}

// Item is one step of a commit. Exactly one field is set.
type Item struct {
	Node *Node
	// Moved is a chunk's new place.
	Moved *pack.Chunk
	// Gone is a deleted inode.
	Gone *ID
}

const (
	itemNode = iota
	itemMoved
	itemGone
)

func appendCount(b []byte, n int) []byte { return binary.AppendUvarint(b, uint64(n)) }

// AppendSized adds: length varint | bytes.
func AppendSized[T string | []byte](b []byte, field T) []byte {
	return append(appendCount(b, len(field)), field...)
}

// ReadSized reads what [AppendSized] added.
func ReadSized(r *codec.Reader) []byte { return r.Bytes(r.Varint(math.MaxInt32)) }

// readList stops at the first fault, so that a wrong count costs no memory.
func readList[T any](r *codec.Reader, read func() T) (list []T) {
	for n := r.Varint(math.MaxInt64); n > 0; n-- {
		if r.Require(r.More()); !r.More() {
			break
		}
		list = append(list, read())
	}
	return list
}

// AppendChunk adds: sum 16 | length varint | the chunk's record.
func AppendChunk(b []byte, c pack.Chunk) []byte {
	return AppendSized(append(b, c.Sum[:]...), (&Chunk{Chunk: c}).Encode())
}

// ReadChunk reads what [AppendChunk] added.
func ReadChunk(r *codec.Reader) pack.Chunk {
	var sum crypto.Sum
	r.Fill(sum[:])
	c, err := DecodeChunk(sum, ReadSized(r))
	r.Require(err == nil)
	return c.Chunk
}

// AppendTo adds: length varint | kind 1 | a node, a chunk or an identity.
func (item Item) AppendTo(b []byte) []byte {
	switch {
	case item.Node != nil:
		return AppendSized(b, item.Node.appendTo([]byte{itemNode}))
	case item.Moved != nil:
		return AppendSized(b, AppendChunk([]byte{itemMoved}, *item.Moved))
	}
	return AppendSized(b, item.Gone.Append([]byte{itemGone}))
}

// CutItem decodes the first item of a stream, and returns its length: 0 if it has not all arrived.
func CutItem(stream []byte) (item Item, length int, err error) {
	size, header := binary.Uvarint(stream)
	if header < 0 {
		return item, 0, codec.Damaged("a commit", "it is malformed")
	} else if header == 0 || size > uint64(len(stream)-header) {
		return item, 0, nil
	}
	r := codec.NewReader(stream[header:][:size])
	switch r.Varint(itemGone) {
	case itemNode:
		item.Node = readNode(&r)
	case itemMoved:
		item.Moved = new(ReadChunk(&r))
	default:
		item.Gone = new(readID(&r))
	}
	return item, header + int(size), r.Finish("a commit")
}

// appendTo adds, with a varint before each list and each field of varying length:
//
//	identity 16 | scope, coverage, flags 1 each | stamps 8 each | mode, uid, gid, device 4 each | size 8 |
//	atime, mtime, ctime 12 each | target | names: folder 16, name | attributes | slots: number varint, slot, chunks
func (n *Node) appendTo(b []byte) []byte {
	b = n.Stamps.appendTo(append(n.ID.Append(b), byte(n.Scope), byte(n.Coverage), bits(n.Conflict, n.Damaged)))
	for _, v := range [...]uint32{n.Mode, n.UID, n.GID, n.Device} {
		b = be.AppendUint32(b, v)
	}
	b = appendTimes(be.AppendUint64(b, uint64(n.Size)), n.Atime, n.Mtime, n.Ctime)
	b = appendCount(AppendSized(b, n.Target), len(n.Names))
	for _, name := range n.Names {
		b = AppendSized(name.Folder.Append(b), name.Name)
	}
	b = appendCount(b, len(n.Xattrs))
	for _, attr := range n.Xattrs {
		b = AppendSized(b, attr.Encode())
	}
	b = appendCount(b, len(n.Slots))
	for _, s := range n.Slots {
		b = appendCount(AppendSized(binary.AppendUvarint(b, s.Number), Slot{Extents: s.Extents}.Encode()), len(s.Chunks))
		for _, c := range s.Chunks {
			b = AppendChunk(b, c)
		}
	}
	return b
}

func readNode(r *codec.Reader) *Node {
	n := &Node{ID: readID(r), Scope: Scope(r.Varint(uint64(All))), Coverage: Coverage(r.Varint(uint64(AllSlots)))}
	flags := r.Varint(3)
	n.Conflict, n.Damaged, n.Stamps = flags&1 != 0, flags&2 != 0, readStamps(r)
	n.Mode, n.UID, n.GID, n.Device, n.Size = r.Uint32(), r.Uint32(), r.Uint32(), r.Uint32(), r.Size()
	n.Atime, n.Mtime, n.Ctime, n.Target = readTime(r), readTime(r), readTime(r), string(ReadSized(r))
	n.Names = readList(r, func() Name { return Name{readID(r), string(ReadSized(r))} })
	n.Xattrs = readList(r, func() Xattr {
		attr, err := DecodeXattr(ReadSized(r))
		r.Require(err == nil)
		return attr
	})
	n.Slots = readList(r, func() PlacedSlot {
		number := r.Varint(math.MaxInt64 / SlotSize)
		s, err := DecodeSlot(ReadSized(r))
		r.Require(err == nil)
		return PlacedSlot{number, s.Extents, readList(r, func() pack.Chunk { return ReadChunk(r) })}
	})
	return n
}

func (s Stamps) appendTo(b []byte) []byte {
	for _, stamp := range s {
		b = be.AppendUint64(b, stamp)
	}
	return b
}

func readStamps(r *codec.Reader) (s Stamps) {
	for i := range s {
		s[i] = r.Uint64()
	}
	return s
}
