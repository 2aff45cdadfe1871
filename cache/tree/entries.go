package tree

import (
	"encoding/binary"
	"slices"
	"strings"
	"syscall"

	"github.com/larderfs/larder/cache/internal/index"
	"github.com/larderfs/larder/cache/internal/record"
)

// MaxName is the longest name, in bytes.
const MaxName = 255

// PartialName is the name of [Partial] in [Root].
const PartialName = "partial"

const queriesName = "queries"

// Reserved says whether a name is kept for Larder's own use in [Root].
func Reserved(name string) bool {
	return slices.Contains([]string{PartialName, "origins", "pages", queriesName, ".larder"}, name)
}

func checkName(name string) error {
	switch {
	case len(name) > MaxName:
		return syscall.ENAMETOOLONG
	case name == "" || name == "." || name == ".." || strings.ContainsAny(name, "/\x00"):
		return syscall.EINVAL
	}
	return nil
}

// spot is a name in a folder, and what it stands for.
type spot struct {
	folder *inode
	name   string
	link   record.Link
	holder *inode // nil if the name is free
}

// link hashes a name with its folder, so that equal names in two folders look unrelated.
func (x *txn) link(folder Ino, name string) record.Link {
	input := append(binary.BigEndian.AppendUint64(make([]byte, 0, 8+len(name)), uint64(folder)), name...)
	return record.Link{Folder: uint64(folder), Name: x.tree.names.Sum(input)}
}

func (x *txn) folder(ino Ino) (*inode, error) {
	n, err := x.inode(ino)
	switch {
	case err != nil:
		return nil, err
	case !n.isFolder():
		return nil, syscall.ENOTDIR
	case n.Links == 0:
		return nil, syscall.ENOENT
	}
	return n, nil
}

// entry returns nil if the name is free.
func (x *txn) entry(link record.Link) (*record.Entry, error) {
	value, err := x.Get(link.EntryKey())
	if err != nil || value == nil {
		return nil, err
	}
	entry, err := record.DecodeEntry(value)
	return &entry, err
}

func (x *txn) find(folder Ino, name string) (s spot, err error) {
	if err := checkName(name); err != nil {
		return s, err
	}
	if s.folder, err = x.folder(folder); err != nil {
		return s, err
	}
	s.name, s.link = name, x.link(folder, name)
	entry, err := x.entry(s.link)
	if err == nil && entry != nil {
		s.holder, err = x.namedInode(Ino(entry.Inode))
	}
	return s, err
}

// findToChange refuses the reserved names.
func (x *txn) findToChange(folder Ino, name string) (spot, error) {
	if folder == Root && Reserved(name) {
		return spot{}, syscall.EPERM
	}
	return x.find(folder, name)
}

// addName gives n a name that is free.
func (x *txn) addName(folder *inode, link record.Link, name string, n *inode) {
	x.noteName(n, folder, link, name, true)
	x.Put(link.EntryKey(), record.Entry{Inode: uint64(n.ino), Type: n.kind(), Name: name}.Encode(), index.Scattered)
	if n.Links == 0 {
		n.Home = link
	} else {
		x.Put(link.Key(uint64(n.ino)), nil, index.Scattered)
	}
	n.Links++
	if n.isFolder() {
		n.Links += 1 + n.subfolders
		n.subfolders = 0
		folder.Links++
	}
	folder.Size++
	x.changeAttrs(n)
	x.changeContent(folder)
}

// dropName takes one of n's names away.
func (x *txn) dropName(folder *inode, link record.Link, n *inode) error {
	if x.tree.archive != nil {
		name, err := x.nameAt(link)
		if err != nil {
			return err
		}
		x.noteName(n, folder, link, name, false)
	}
	x.Delete(link.EntryKey())
	folder.Size--
	x.changeAttrs(n)
	x.changeContent(folder)
	if n.isFolder() {
		n.subfolders, n.Links, n.Home = n.Links-2, 0, record.Link{}
		folder.Links--
		return nil
	}
	n.Links--
	switch {
	case n.Links == 0:
		n.Home = record.Link{}
	case link != n.Home:
		x.Delete(link.Key(uint64(n.ino)))
	default:
		key, _, err := x.first(n.key(record.LinkTable), "")
		if err != nil {
			return err
		}
		if key == "" {
			return missing("a hard link")
		}
		x.Delete(key)
		n.Home = record.LinkFromKey(key)
	}
	return nil
}

// isWithin says whether a folder is one that matches, or lies below one.
func (x *txn) isWithin(folder Ino, matches func(Ino) bool) (bool, error) {
	for !matches(folder) {
		if folder == Root || folder == 0 {
			return false, nil
		}
		n, err := x.namedInode(folder)
		if err != nil {
			return false, err
		}
		folder = Ino(n.Home.Folder)
	}
	return true, nil
}

// linksOf lists n's names, its home first. With no name, that one is zero.
func (x *txn) linksOf(n *inode) ([]record.Link, error) {
	if n.isFolder() || n.Links <= 1 {
		return []record.Link{n.Home}, nil
	}
	links := []record.Link{n.Home}
	err := x.Scan(n.key(record.LinkTable), "", func(key string, _ []byte) bool {
		links = append(links, record.LinkFromKey(key))
		return true
	})
	return links, err
}

// isBelow says whether n matches, or any of its names lies below a folder that does.
func (x *txn) isBelow(n *inode, matches func(Ino) bool) (bool, error) {
	if matches(n.ino) {
		return true, nil
	}
	links, err := x.linksOf(n)
	if err != nil {
		return false, err
	}
	for _, link := range slices.CompactFunc(links, func(a, b record.Link) bool { return a.Folder == b.Folder }) {
		if within, err := x.isWithin(Ino(link.Folder), matches); within || err != nil {
			return within, err
		}
	}
	return false, nil
}

func (x *txn) isPartial(n *inode) (bool, error) {
	return x.isBelow(n, func(ino Ino) bool { return ino == Partial })
}
