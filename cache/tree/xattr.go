package tree

import (
	"context"
	"encoding/binary"
	"slices"
	"syscall"

	"github.com/larderfs/larder/cache/internal/record"
	"github.com/larderfs/larder/cache/internal/space"
)

const (
	maxXattrValue = 64 << 10
	// With names of any length, this many still fit the 64 KiB that the kernel lists.
	maxXattrs = 256
)

// XattrMode says whether an extended attribute may exist already.
type XattrMode int

// The modes of setxattr(2).
const (
	XattrAny XattrMode = iota
	XattrCreate
	XattrReplace
)

// xattr returns an attribute's key, and its record or nil.
func (x *txn) xattr(n *inode, name string) (key string, value []byte, err error) {
	if name == "" || len(name) > MaxName {
		return "", nil, syscall.ERANGE
	}
	// No name in a folder holds a slash, so this hash is never an entry's.
	input := append(binary.BigEndian.AppendUint64(nil, uint64(n.ino)), "/"+name...)
	key = record.XattrKey(uint64(n.ino), x.tree.names.Sum(input))
	if n.Xattrs > 0 {
		value, err = x.Get(key)
	}
	return key, value, err
}

// GetXattr returns an extended attribute, or ENODATA.
func (t *Tree) GetXattr(ino Ino, name string) (value []byte, err error) {
	err = t.viewInode(ino, func(x *txn, n *inode) error {
		_, stored, err := x.xattr(n, name)
		if err != nil {
			return err
		}
		if stored == nil {
			return syscall.ENODATA
		}
		attr, err := record.DecodeXattr(stored)
		value = append([]byte{}, attr.Value...)
		return err
	})
	return value, t.note(err)
}

// ListXattrs returns the names of an inode's extended attributes.
func (t *Tree) ListXattrs(ino Ino) (names []string, err error) {
	err = t.viewInode(ino, func(x *txn, n *inode) error {
		if n.Xattrs == 0 {
			return nil
		}
		err := scanDecoded(x, n.key(record.XattrTable), "", record.DecodeXattr, func(_ string, attr record.Xattr) bool {
			names = append(names, attr.Name)
			return true
		})
		if err == nil && len(names) != int(n.Xattrs) {
			return missing("an extended attribute")
		}
		return err
	})
	return slices.DeleteFunc(names, func(name string) bool { return name == arrivalXattr }), t.note(err)
}

// SetXattr stores an extended attribute of up to 64 KiB. An inode takes 256.
func (t *Tree) SetXattr(ctx context.Context, ino Ino, name string, value []byte, mode XattrMode) error {
	if len(value) > maxXattrValue {
		return syscall.E2BIG
	}
	return t.note(t.grow(ctx, withInode(ino, func(x *txn, n *inode) error {
		_, old, err := x.xattr(n, name)
		switch {
		case err != nil:
			return err
		case old != nil && mode == XattrCreate:
			return syscall.EEXIST
		case old == nil && mode == XattrReplace:
			return syscall.ENODATA
		case old == nil && n.Xattrs >= maxXattrs:
			return syscall.ENOSPC
		}
		x.changeAttrs(n)
		return x.putXattr(n, record.Xattr{Name: name, Value: append([]byte{}, value...)})
	})))
}

// RemoveXattr removes an extended attribute.
func (t *Tree) RemoveXattr(ino Ino, name string) error {
	return t.note(t.update(space.Upkeep, withInode(ino, func(x *txn, n *inode) error {
		_, old, err := x.xattr(n, name)
		if err != nil {
			return err
		}
		if old == nil {
			return syscall.ENODATA
		}
		x.changeAttrs(n)
		return x.putXattr(n, record.Xattr{Name: name})
	})))
}
