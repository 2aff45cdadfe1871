package tree

import (
	"syscall"
	"time"

	"github.com/larderfs/larder/cache/internal/space"
)

const permissionBits = 0o7777

// Attr is what stat(2) tells of an inode.
type Attr struct {
	// Ino is the inode's number.
	Ino Ino
	// Mode holds the file type and the permission bits.
	Mode uint32
	// UID and GID own it.
	UID, GID uint32
	// Links counts its names, and Device is a device node's number.
	Links, Device uint32
	// Size is its length, and Allocated how many bytes hold data or are reserved.
	Size, Allocated int64
	// Atime changes only through [Tree.SetAttr]. Mtime follows the content, and Ctime any change.
	Atime, Mtime, Ctime time.Time
}

func (n *inode) attr() Attr {
	a := Attr{
		Ino: n.ino, Mode: n.Mode, UID: n.UID, GID: n.GID, Links: n.Links, Device: n.Device,
		Size: n.Size, Allocated: n.Allocated, Atime: n.Atime, Mtime: n.Mtime, Ctime: n.Ctime,
	}
	if n.isFolder() {
		a.Size = 4096
	}
	return a
}

// attrOf adds what is written and not stored yet. The index must be locked.
func (t *Tree) attrOf(n *inode) Attr {
	a := n.attr()
	if n.isFile() {
		if f := t.files.forAttr(n.ino, &a.Size); f != nil {
			f.amend(&a)
		}
	}
	return a
}

// Stat describes an inode.
func (t *Tree) Stat(ino Ino) (attr Attr, err error) {
	err = t.viewInode(ino, func(_ *txn, n *inode) error {
		attr = t.attrOf(n)
		return nil
	})
	return attr, t.note(err)
}

// Parent returns the folder that holds a folder; [Root] is its own.
func (t *Tree) Parent(folder Ino) (parent Ino, err error) {
	err = t.viewInode(folder, func(_ *txn, n *inode) error {
		parent = max(Ino(n.Home.Folder), Root)
		return nil
	})
	return parent, t.note(err)
}

// Change lists the attributes to set; nil ones stay.
type Change struct {
	// Mode holds permission bits, and UID and GID the new owner.
	Mode, UID, GID *uint32
	// Size cuts a file, or extends it with a hole.
	Size *int64
	// Atime and Mtime are stored as given.
	Atime, Mtime *time.Time
	// DropPrivileges clears the set-ID bits, as a write or a change of owner does.
	DropPrivileges bool
	// Through is the open file that Size is set through, if any. Only its writer may resize a partial file that has one.
	Through *File
}

// SetAttr changes attributes, atomically. Making a file under [Partial] longer reserves the new part, as [File.Allocate] does.
func (t *Tree) SetAttr(ino Ino, c Change) (attr Attr, err error) {
	apply := func(x *txn, n *inode) error {
		if c.Size != nil {
			if err := x.resize(n, *c.Size); err != nil {
				return err
			}
		}
		x.setAttr(n, c)
		x.OnCommit(func() { attr = t.attrOf(n) })
		return nil
	}
	switch f := t.files.get(ino); {
	case c.Size != nil:
		err = t.truncate(ino, *c.Size, c.Through, apply)
	case f != nil && c.Mtime != nil: // a later flush would set the time again
		err = f.afterFlush(func() error { return t.update(space.Promised, withInode(ino, apply)) })
	default:
		err = t.update(space.Promised, withInode(ino, apply))
	}
	return attr, t.note(err)
}

func (x *txn) setAttr(n *inode, c Change) {
	x.changeAttrs(n)
	if c.DropPrivileges && !n.isFolder() {
		n.Mode &^= syscall.S_ISUID
		if n.Mode&syscall.S_IXGRP != 0 {
			n.Mode &^= syscall.S_ISGID
		}
	}
	if c.Mode != nil {
		n.Mode = n.kind() | *c.Mode&permissionBits
	}
	assign(&n.UID, c.UID)
	assign(&n.GID, c.GID)
	assign(&n.Atime, c.Atime)
	assign(&n.Mtime, c.Mtime)
}

func assign[T any](field, value *T) {
	if value != nil {
		*field = *value
	}
}
