package tree

import (
	"context"
	"syscall"

	"github.com/larderfs/larder/cache/internal/record"
	"github.com/larderfs/larder/cache/internal/space"
)

const (
	maxTarget = 4095
	maxLinks  = 65000
)

// Spec describes a new inode.
type Spec struct {
	// Mode holds the file type and the permission bits, as in stat(2).
	Mode uint32
	// UID and GID own it.
	UID, GID uint32
	// Device is a device node's number.
	Device uint32
	// Target is a symbolic link's.
	Target string
}

func (s Spec) check() error {
	switch s.Mode & syscall.S_IFMT {
	case syscall.S_IFLNK:
		if len(s.Target) > maxTarget {
			return syscall.ENAMETOOLONG
		}
		if s.Target == "" {
			return syscall.ENOENT
		}
		return nil
	case syscall.S_IFREG, syscall.S_IFDIR, syscall.S_IFIFO, syscall.S_IFSOCK, syscall.S_IFCHR, syscall.S_IFBLK:
		if s.Target == "" {
			return nil
		}
	}
	return syscall.EINVAL
}

// Lookup finds a name in a folder.
func (t *Tree) Lookup(folder Ino, name string) (attr Attr, err error) {
	err = t.view(func(x *txn) error {
		if err := checkName(name); err != nil {
			return err
		}
		entry, err := x.entry(x.link(folder, name))
		if err != nil {
			return err
		}
		if entry == nil {
			if _, err := x.folder(folder); err != nil {
				return err
			}
			return syscall.ENOENT
		}
		n, err := x.namedInode(Ino(entry.Inode))
		if err == nil {
			attr = t.attrOf(n)
		}
		return err
	})
	return attr, t.note(err)
}

// Make creates an inode of any type under a name that is free.
func (t *Tree) Make(ctx context.Context, folder Ino, name string, spec Spec) (attr Attr, err error) {
	err = t.grow(ctx, func(x *txn) error {
		n, err := x.make(folder, name, spec)
		if err == nil {
			attr = n.attr()
		}
		return err
	})
	return attr, t.note(err)
}

// Create makes a regular file and opens it. With an empty name the file has
// none, and is deleted when it is closed unless it was given one.
func (t *Tree) Create(ctx context.Context, folder Ino, name string, spec Spec) (f *File, attr Attr, err error) {
	spec.Mode = spec.Mode&^syscall.S_IFMT | syscall.S_IFREG
	err = t.grow(ctx, func(x *txn) (err error) {
		var n *inode
		if name == "" {
			n, err = x.makeUnnamed(folder, spec)
		} else {
			n, err = x.make(folder, name, spec)
		}
		if err != nil {
			return err
		}
		partial, err := x.isPartialFolder(folder)
		attr = n.attr()
		x.OnCommit(func() {
			f = t.open(n)
			_ = t.files.addWriter(f, partial) // a new file has no other
		})
		return err
	})
	return f, attr, t.note(err)
}

func (x *txn) make(folder Ino, name string, spec Spec) (*inode, error) {
	s, err := x.findToChange(folder, name)
	if err != nil {
		return nil, err
	}
	if s.holder != nil {
		return nil, syscall.EEXIST
	}
	n, err := x.newInode(spec.inside(s.folder))
	if err == nil {
		x.addName(s.folder, s.link, name, n)
	}
	return n, err
}

func (x *txn) makeUnnamed(folder Ino, spec Spec) (*inode, error) {
	parent, err := x.folder(folder)
	if err != nil {
		return nil, err
	}
	n, err := x.newInode(spec.inside(parent))
	if err == nil {
		x.lingerIfNameless(n)
	}
	return n, err
}

// inside applies a set-group-ID folder to what is made in it.
func (s Spec) inside(folder *inode) Spec {
	if folder.Mode&syscall.S_ISGID != 0 {
		s.GID = folder.GID
		if s.Mode&syscall.S_IFMT == syscall.S_IFDIR {
			s.Mode |= syscall.S_ISGID
		}
	}
	return s
}

func (x *txn) newInode(spec Spec) (*inode, error) {
	if err := spec.check(); err != nil {
		return nil, err
	}
	totals, err := x.totals()
	if err != nil {
		return nil, err
	}
	n := &inode{ino: Ino(totals.NextInode), changed: true, Inode: record.Inode{
		Mode: spec.Mode & (syscall.S_IFMT | permissionBits), UID: spec.UID, GID: spec.GID, Device: spec.Device,
		Target: spec.Target, Size: int64(len(spec.Target)), Used: x.tree.files.tick(),
		Atime: x.now, Mtime: x.now, Ctime: x.now,
	}}
	if n.ID.Counter = uint64(n.ino); n.ino >= FirstIno {
		n.ID.Writer = x.tree.writer
	}
	totals.NextInode++
	totals.Inodes++
	totals.Clock = int64(n.Used)
	x.touched = append(x.touched, n)
	return n, nil
}

// Link gives a file one more name. With replace, whatever file had that name
// loses it in the same step; without, the name must be free.
func (t *Tree) Link(ctx context.Context, file, folder Ino, name string, replace bool) (attr Attr, err error) {
	if replace {
		if err := t.flushBeforeReplacing(file); err != nil {
			return attr, t.note(err)
		}
	}
	err = t.grow(ctx, func(x *txn) error {
		s, err := x.findToChange(folder, name)
		if err != nil {
			return err
		}
		n, err := x.inode(file)
		if err == nil && !n.isFolder() {
			err = x.checkLink(n, s.folder)
		}
		switch {
		case err != nil:
			return err
		case s.holder != nil && !replace:
			return syscall.EEXIST
		case n.isFolder():
			return syscall.EPERM
		case n.Links >= maxLinks:
			return syscall.EMLINK
		case s.holder != nil:
			if err := x.remove(s, false); err != nil {
				return err
			}
		}
		x.noteNewName(n, s.folder)
		x.addName(s.folder, s.link, name, n)
		attr = t.attrOf(n)
		return nil
	})
	return attr, t.note(err)
}

// Unlink removes a name that is not a folder's.
func (t *Tree) Unlink(folder Ino, name string) error { return t.remove(folder, name, false) }

// Rmdir removes an empty folder.
func (t *Tree) Rmdir(folder Ino, name string) error { return t.remove(folder, name, true) }

func (t *Tree) remove(folder Ino, name string, wantFolder bool) error {
	return t.note(t.update(space.Upkeep, func(x *txn) error {
		s, err := x.findToChange(folder, name)
		if err != nil {
			return err
		}
		return x.remove(s, wantFolder)
	}))
}

func (x *txn) remove(s spot, wantFolder bool) error {
	switch n := s.holder; {
	case n == nil:
		return syscall.ENOENT
	case n.isFolder() && !wantFolder:
		return syscall.EISDIR
	case !n.isFolder() && wantFolder:
		return syscall.ENOTDIR
	case n.isFolder() && n.Size > 0:
		return syscall.ENOTEMPTY
	}
	if err := x.dropName(s.folder, s.link, s.holder); err != nil {
		return err
	}
	x.lingerIfNameless(s.holder)
	x.noteRemoved(s.holder)
	return nil
}

// Readlink returns a symbolic link's target.
func (t *Tree) Readlink(ino Ino) (target string, err error) {
	err = t.viewInode(ino, func(_ *txn, n *inode) error {
		if target = n.Target; target == "" {
			return syscall.EINVAL
		}
		return nil
	})
	return target, t.note(err)
}
