package record

import (
	"crypto/sha256"
	"time"

	"github.com/larderfs/larder/cache/internal/codec"
)

// Inode is all that is known of a file, its names and content aside.
type Inode struct {
	Mode, UID, GID, Links, Device, Xattrs uint32
	// Size is a file's length, or the number of a folder's entries.
	Size int64
	// Allocated counts the bytes that are data or reserved.
	Allocated int64
	// Slots is one more than the last slot that has a record; zeros follow.
	Slots uint64
	// Used orders inodes by their last use.
	Used                uint64
	Atime, Mtime, Ctime time.Time
	// Home is one of its names, if it has any.
	Home Link
	// Trimming says that slot records from Slots on are left to delete.
	Trimming bool
	// Doomed says that it is being deleted, and cannot be opened.
	Doomed bool
	// Reserves says that some of its room may be reserved and unwritten.
	Reserves bool
	// Conflict says that it is a conflict copy, and Damaged that part of it was collected before it was sent.
	Conflict, Damaged bool
	ID                ID
	Stamps            Stamps
	// SHA256 is its content's, or nil if that is not known.
	SHA256 []byte
	// Target is a symbolic link's.
	Target string
}

const (
	flagTrimming = 1 << iota
	flagDoomed
	flagReserves
	flagSHA256
	flagConflict
	flagDamaged
	flagsEnd
)

// Encode gives:
//
//	mode, uid, gid, links, device, xattrs 4 each | size, allocated, slots, used 8 each |
//	atime, mtime, ctime 12 each | home 24 | identity 16 | stamps 8 each | flags 1 | SHA-256 32, if flagged | target
func (n *Inode) Encode() []byte {
	b := make([]byte, 0, 157+len(n.SHA256)+len(n.Target))
	for _, v := range [...]uint32{n.Mode, n.UID, n.GID, n.Links, n.Device, n.Xattrs} {
		b = be.AppendUint32(b, v)
	}
	for _, v := range [...]uint64{uint64(n.Size), uint64(n.Allocated), n.Slots, n.Used} {
		b = be.AppendUint64(b, v)
	}
	b = append(be.AppendUint64(appendTimes(b, n.Atime, n.Mtime, n.Ctime), n.Home.Folder), n.Home.Name[:]...)
	b = append(n.Stamps.appendTo(n.ID.Append(b)), bits(n.Trimming, n.Doomed, n.Reserves, n.SHA256 != nil, n.Conflict, n.Damaged))
	return append(append(b, n.SHA256...), n.Target...)
}

func appendTimes(b []byte, times ...time.Time) []byte {
	for _, t := range times {
		b = be.AppendUint32(be.AppendUint64(b, uint64(t.Unix())), uint32(t.Nanosecond()))
	}
	return b
}

// DecodeInode is the inverse of [Inode.Encode].
func DecodeInode(b []byte) (Inode, error) {
	r := codec.NewReader(b)
	n := Inode{
		Mode: r.Uint32(), UID: r.Uint32(), GID: r.Uint32(), Links: r.Uint32(), Device: r.Uint32(), Xattrs: r.Uint32(),
		Size: r.Size(), Allocated: r.Size(), Slots: r.Uint64(), Used: r.Uint64(),
		Atime: readTime(&r), Mtime: readTime(&r), Ctime: readTime(&r),
		Home: Link{Folder: r.Uint64()},
	}
	r.Fill(n.Home.Name[:])
	n.ID, n.Stamps = readID(&r), readStamps(&r)
	flags := r.Uint8()
	r.Require(flags < flagsEnd)
	n.Trimming, n.Doomed, n.Reserves = flags&flagTrimming != 0, flags&flagDoomed != 0, flags&flagReserves != 0
	n.Conflict, n.Damaged = flags&flagConflict != 0, flags&flagDamaged != 0
	if flags&flagSHA256 != 0 {
		n.SHA256 = r.Bytes(sha256.Size)
	}
	n.Target = string(r.Rest())
	return n, r.Finish("an inode")
}

func readTime(r *codec.Reader) time.Time {
	seconds, nanoseconds := int64(r.Uint64()), int64(r.Uint32())
	r.Require(nanoseconds < int64(time.Second))
	return time.Unix(seconds, nanoseconds)
}

// Entry is a name in a folder.
type Entry struct {
	Inode uint64
	// Type is the file type bits of the inode's mode.
	Type uint32
	Name string
}

// Encode gives: inode 8 | type, shifted right by 12, 1 | name.
func (e Entry) Encode() []byte {
	b := be.AppendUint64(make([]byte, 0, 9+len(e.Name)), e.Inode)
	return append(append(b, byte(e.Type>>12)), e.Name...)
}

// DecodeEntry is the inverse of [Entry.Encode].
func DecodeEntry(b []byte) (Entry, error) {
	r := codec.NewReader(b)
	e := Entry{Inode: r.Uint64(), Type: uint32(r.Uint8()) << 12, Name: string(r.Rest())}
	r.Require(e.Name != "")
	return e, r.Finish("a folder entry")
}

// Xattr is an extended attribute.
type Xattr struct {
	Name  string
	Value []byte
}

// Encode gives: name's length 1 | name | value.
func (x Xattr) Encode() []byte {
	return append(append([]byte{byte(len(x.Name))}, x.Name...), x.Value...)
}

// DecodeXattr is the inverse of [Xattr.Encode].
func DecodeXattr(b []byte) (Xattr, error) {
	r := codec.NewReader(b)
	x := Xattr{Name: string(r.Bytes(uint64(r.Uint8()))), Value: r.Rest()}
	return x, r.Finish("an extended attribute")
}
