package tree

import (
	"errors"
	"syscall"
)

// The border runs between Partial and the rest of the tree. All names of a
// file lie on one side, and nothing leaves Partial while it is being written.

func (x *txn) isPartialFolder(folder Ino) (bool, error) {
	return x.isWithin(folder, func(ino Ino) bool { return ino == Partial })
}

// checkLink refuses a new name for n on the other side, and any for a file that is arriving.
func (x *txn) checkLink(n, folder *inode) error {
	if n.Links == 0 {
		return nil
	}
	was, wasErr := x.isPartial(n)
	will, willErr := x.isPartialFolder(folder.ino)
	if err := errors.Join(wasErr, willErr); err != nil {
		return err
	}
	if was != will {
		return syscall.EXDEV
	}
	return x.checkNotArriving(n)
}

// checkRename applies the rules of Partial to a rename that could go ahead otherwise.
func (x *txn) checkRename(from, to spot, mode RenameMode) error {
	leaves, leavesErr := x.isPartialFolder(from.folder.ino)
	enters, entersErr := x.isPartialFolder(to.folder.ino)
	if err := errors.Join(leavesErr, entersErr); err != nil || (!leaves && !enters) {
		return err
	}
	switch err := x.checkMove(from.holder, leaves, enters); {
	case err != nil || to.holder == nil:
		return err
	case mode == Exchange:
		return x.checkMove(to.holder, enters, leaves)
	case enters && !leaves: // it would take the place of work under way
		if err := x.tree.files.checkWriters(to.holder.ino, nil, 0); err != nil {
			return err
		}
	}
	return x.checkNotArriving(to.holder)
}

func (x *txn) checkMove(n *inode, fromPartial, toPartial bool) error {
	if !n.isFolder() {
		if fromPartial != toPartial && n.Links > 1 {
			return syscall.EXDEV
		}
		return x.checkFileMove(n, fromPartial, toPartial)
	}
	for _, ino := range x.tree.files.written() {
		file, err := x.anyInode(ino)
		if err != nil {
			return err
		}
		moves, err := x.isBelow(file, func(ino Ino) bool { return ino == n.ino })
		if moves {
			err = x.checkFileMove(file, fromPartial, toPartial)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (x *txn) checkFileMove(n *inode, fromPartial, toPartial bool) error {
	switch err := x.checkNotArriving(n); {
	case err != nil || fromPartial == toPartial:
		return err
	case toPartial:
		return x.tree.files.checkWriters(n.ino, nil, 1)
	}
	return x.tree.files.checkWriters(n.ino, nil, 0)
}

// checkFolderCrossing refuses to move a folder across the border if a file in it
// has a name that stays behind. The folder may be large, so this runs before the rename's transaction.
func (t *Tree) checkFolderCrossing(moved Attr, from, to Ino) error {
	if moved.Mode&syscall.S_IFMT != syscall.S_IFDIR || from == to || moved.Ino < FirstIno {
		return nil
	}
	var crosses bool
	err := t.view(func(x *txn) error {
		leaves, leavesErr := x.isPartialFolder(from)
		enters, entersErr := x.isPartialFolder(to)
		crosses = leaves != enters
		return errors.Join(leavesErr, entersErr)
	})
	if err != nil || !crosses {
		return nil //nolint:nilerr // the rename meets the same failure, and names it better
	}
	return t.walkFiles(moved.Ino, "", func(_ string, file Attr) (bool, error) {
		if file.Links == 1 {
			return true, nil
		}
		return true, t.viewInode(file.Ino, func(x *txn, n *inode) error { return x.checkAllNamesWithin(n, moved.Ino) })
	})
}

func (x *txn) checkAllNamesWithin(n *inode, top Ino) error {
	links, err := x.linksOf(n)
	if err != nil {
		return err
	}
	for _, link := range links {
		if within, err := x.isWithin(Ino(link.Folder), func(ino Ino) bool { return ino == top }); err != nil {
			return err
		} else if !within {
			return syscall.EXDEV
		}
	}
	return nil
}
