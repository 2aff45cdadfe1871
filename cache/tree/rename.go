package tree

import (
	"syscall"

	"github.com/larderfs/larder/cache/internal/space"
)

// RenameMode says what becomes of an inode that has the new name.
type RenameMode int

// The modes of renameat2(2).
const (
	Replace RenameMode = iota
	NoReplace
	Exchange
)

// Rename moves a name, atomically. Out of [Partial] it gives EBUSY for a file that has a
// writer. Into it or out of it, it gives EXDEV for a file with another name that stays behind.
func (t *Tree) Rename(fromFolder Ino, fromName string, toFolder Ino, toName string, mode RenameMode) error {
	if err := t.prepareMove(fromFolder, fromName, toFolder); err != nil {
		return t.note(err)
	}
	if mode == Exchange {
		if err := t.prepareMove(toFolder, toName, fromFolder); err != nil {
			return t.note(err)
		}
	}
	rename := func(x *txn) error {
		from, err := x.findToChange(fromFolder, fromName)
		if err != nil {
			return err
		}
		to, err := x.findToChange(toFolder, toName)
		if err != nil {
			return err
		}
		return x.rename(from, to, mode)
	}
	return t.note(afterClosers(func() error { return t.update(space.Promised, rename) }))
}

// prepareMove does what takes too long for the transaction that moves a name to a folder.
func (t *Tree) prepareMove(folder Ino, name string, to Ino) error {
	attr, err := t.Lookup(folder, name)
	if err != nil {
		return nil //nolint:nilerr // the rename meets the same failure, and names it better
	}
	if err := t.flushBeforeReplacing(attr.Ino); err != nil {
		return err
	}
	return t.checkFolderCrossing(attr, folder, to)
}

// flushBeforeReplacing is for programs that put a file in place of the old version
// while they still have it open. Its bytes go first, or a crash would leave neither version.
func (t *Tree) flushBeforeReplacing(ino Ino) error {
	if f := t.files.get(ino); f != nil {
		return f.flush()
	}
	return nil
}

func (x *txn) rename(from, to spot, mode RenameMode) error {
	switch {
	case from.holder == nil, to.holder == nil && mode == Exchange:
		return syscall.ENOENT
	case to.holder != nil && mode == NoReplace:
		return syscall.EEXIST
	case to.holder == from.holder:
		return nil
	}
	if err := x.checkRename(from, to, mode); err != nil {
		return err
	}
	return x.moveName(from, to, mode)
}

func (x *txn) moveName(from, to spot, mode RenameMode) error {
	if err := x.checkNoCycle(from, to); err != nil {
		return err
	}
	if x.noteNewName(from.holder, to.folder); mode == Exchange {
		x.noteNewName(to.holder, from.folder)
	}
	if to.holder != nil {
		if err := x.vacate(to, from, mode); err != nil {
			return err
		}
	}
	if err := x.dropName(from.folder, from.link, from.holder); err != nil {
		return err
	}
	x.addName(to.folder, to.link, to.name, from.holder)
	if mode == Exchange {
		x.addName(from.folder, from.link, from.name, to.holder)
	}
	return nil
}

// vacate frees the name to for the holder of from.
func (x *txn) vacate(to, from spot, mode RenameMode) error {
	if mode != Exchange {
		return x.remove(to, from.holder.isFolder())
	}
	if err := x.checkNoCycle(to, from); err != nil {
		return err
	}
	return x.dropName(to.folder, to.link, to.holder)
}

func (x *txn) checkNoCycle(from, to spot) error {
	if !from.holder.isFolder() || from.folder == to.folder {
		return nil
	}
	within, err := x.isWithin(to.folder.ino, func(ino Ino) bool { return ino == from.holder.ino })
	if within {
		return syscall.EINVAL
	}
	return err
}
