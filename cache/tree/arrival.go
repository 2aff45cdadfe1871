package tree

import (
	"context"
	"errors"
	"sync"
	"syscall"

	"github.com/larderfs/larder/cache/internal/inner"
	"github.com/larderfs/larder/cache/internal/space"
)

// arrivalXattr holds the note of an arrival, and marks the file as one. It is not listed.
const arrivalXattr = "larder.arrival"

// errNotArrived is what a read gives for a part of an arrival that nothing is fetching.
var errNotArrived = errors.New("a part of an unfinished download was read that has not arrived")

// arrival implements [inner.Arrival].
type arrival struct {
	*File
	await   inner.Await
	removed chan struct{}
	remove  func()
}

func (f *File) asArrival(await inner.Await) *arrival {
	a := &arrival{File: f, await: await, removed: make(chan struct{})}
	a.remove = sync.OnceFunc(func() { close(a.removed) })
	f.shared.arrival.Store(a)
	f.shared.arriving.Store(true)
	return a
}

func (t *Tree) startArrival(ctx context.Context, folder Ino, name string, spec Spec, size int64, note []byte, await inner.Await) (*arrival, error) {
	// The records of every slot stay local, whatever a remote takes.
	const leastSlotRecords = 128
	if records := size / slotSize * leastSlotRecords; t.archive != nil && records > t.plan.Capacity() {
		return nil, t.note(t.full(records))
	}
	f, attr, err := t.Create(ctx, folder, "", spec)
	if err != nil {
		return nil, err
	}
	belowPartial := f.shared.partial.Load()
	a := f.asArrival(await)
	if !belowPartial {
		err = syscall.EINVAL
	} else if err = t.SetXattr(ctx, attr.Ino, arrivalXattr, note, XattrAny); err == nil {
		err = f.Allocate(0, size, false)
	}
	if err == nil {
		_, err = t.Link(ctx, attr.Ino, folder, name, false)
	}
	if t.Forget(attr.Ino); err != nil {
		f.Release()
		return nil, err
	}
	return a, nil
}

func (t *Tree) eachArrival(visit func(path string, ino Ino, note []byte)) error {
	return t.note(t.walkFiles(Partial, "", func(path string, attr Attr) (bool, error) {
		note, err := t.GetXattr(attr.Ino, arrivalXattr)
		if errors.Is(err, syscall.ENODATA) {
			return true, nil
		}
		if err == nil && t.files.checkWriters(attr.Ino, nil, 0) == nil {
			visit(path, attr.Ino, note)
		}
		return true, err
	}))
}

func (t *Tree) resumeArrival(ino Ino, await inner.Await) (a *arrival, err error) {
	err = t.viewInode(ino, func(x *txn, n *inode) error {
		f, err := x.open(n)
		if err != nil {
			return err
		}
		if !f.Arriving() || n.Links == 0 {
			err = syscall.ENOENT
		} else if err = t.files.addWriter(f, true); err == nil {
			a = f.asArrival(await)
			return nil
		}
		f.Release()
		return err
	})
	return a, t.note(err)
}

func (a *arrival) Ino() Ino { return a.shared.ino }

func (a *arrival) Removed() <-chan struct{} { return a.removed }

func (a *arrival) Complete(folder Ino, name string, mode uint32) (replaced Ino, err error) {
	err = a.end(func(x *txn, n *inode) error {
		from, err := x.home(n)
		if err != nil {
			return err
		}
		to, err := x.findToChange(folder, name)
		if replaced = 0; err != nil || to.holder == n {
			return err
		}
		if to.holder != nil {
			replaced = to.holder.ino
		}
		if x.setAttr(n, Change{Mode: &mode}); to.folder.Mode&syscall.S_ISGID != 0 {
			n.GID = to.folder.GID
		}
		return x.moveName(from, to, Replace)
	})
	return replaced, err
}

func (a *arrival) Leave() error { return a.end(func(*txn, *inode) error { return nil }) }

// end stores all that was written, and drops the note together with a change.
func (a *arrival) end(change func(*txn, *inode) error) error {
	return a.do(func(f *openFile) error {
		if err := f.flush(); err != nil {
			return err
		}
		return f.tree.update(space.Promised, withInode(f.ino, func(x *txn, n *inode) error {
			key, note, err := x.xattr(n, arrivalXattr)
			if err != nil {
				return err
			}
			if note == nil {
				return syscall.EINVAL
			}
			x.Delete(key)
			x.noteXattr(n, arrivalXattr)
			n.Xattrs--
			x.changeAttrs(n)
			x.OnCommit(func() { f.arriving.Store(false) })
			return change(x, n)
		}))
	})
}

func (a *arrival) Remove() error {
	return a.do(func(f *openFile) error {
		return f.tree.update(space.Upkeep, withInode(f.ino, func(x *txn, n *inode) error {
			if n.Links == 0 {
				return nil
			}
			s, err := x.home(n)
			if err != nil {
				return err
			}
			return x.remove(s, false)
		}))
	})
}

// home finds a name of n.
func (x *txn) home(n *inode) (spot, error) {
	if n.Links == 0 {
		return spot{}, syscall.ENOENT
	}
	name, err := x.nameAt(n.Home)
	if err != nil {
		return spot{}, err
	}
	return x.find(Ino(n.Home.Folder), name)
}

// Arriving says whether the file is an unfinished download. A read of a part that has not arrived
// waits for it, or fails if nothing is fetching it.
func (f *File) Arriving() bool { return f.shared.arriving.Load() }

func (x *txn) isArriving(n *inode) (bool, error) {
	if n.Xattrs == 0 || !n.isFile() {
		return false, nil
	}
	_, note, err := x.xattr(n, arrivalXattr)
	return note != nil, err
}

func (x *txn) checkNotArriving(n *inode) error {
	arriving, err := x.isArriving(n)
	if arriving {
		return syscall.EBUSY
	}
	return err
}

// noteRemoved tells an arrival that its file has lost its name.
func (x *txn) noteRemoved(n *inode) {
	if n.Links > 0 || n.Xattrs == 0 {
		return
	}
	x.OnCommit(func() {
		if f := x.tree.files.get(n.ino); f != nil {
			if a := f.arrival.Load(); a != nil {
				a.remove()
			}
		}
	})
}

// awaitArrival returns once a range may be read.
func (f *openFile) awaitArrival(ctx context.Context, offset, length int64) error {
	if !f.arriving.Load() || offset < 0 || length == 0 {
		return nil
	}
	length = min(length, max(MaxFileSize-offset, 0))
	if a := f.arrival.Load(); a != nil {
		return a.await(ctx, offset, length)
	}
	gaps, err := f.missing(offset, offset+length)
	if err == nil && len(gaps) > 0 {
		return errNotArrived
	}
	return err
}
