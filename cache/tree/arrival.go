package tree

import (
	"context"
	"errors"
	"sync"
	"syscall"

	"github.com/larderfs/larder/cache/internal/space"
)

// arrivalXattr holds the note of an arrival, and marks the file as one. It is not listed.
const arrivalXattr = "larder.arrival"

// ErrNotArrived is what a read gives for a part of an [Arrival] that nothing is fetching.
var ErrNotArrived = errors.New("a part of an unfinished download was read that has not arrived")

// Arrival is a partial file that is being filled from elsewhere, as by a download.
// Until it is completed or removed, also after a restart, nobody else can write or
// move it, and a part that has not been written is waited for, never read as zeros.
type Arrival struct {
	*File
	await   Await
	removed chan struct{}
	remove  func()
}

// Await returns once a range is written, as far as it lies within the whole file. It must not hold the tree meanwhile.
type Await func(ctx context.Context, offset, length int64) error

func (f *File) asArrival(await Await) *Arrival {
	a := &Arrival{File: f, await: await, removed: make(chan struct{})}
	a.remove = sync.OnceFunc(func() { close(a.removed) })
	f.shared.arrival.Store(a)
	f.shared.arriving.Store(true)
	return a
}

// StartArrival makes an arrival under a free name below [Partial], with room reserved for
// its size and a note of up to 64 KiB. It appears with all of that, or not at all.
func (t *Tree) StartArrival(ctx context.Context, folder Ino, name string, spec Spec, size int64, note []byte, await Await) (*Arrival, error) {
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

// EachArrival tells of the arrivals that have no writer, by their path below [Partial].
func (t *Tree) EachArrival(visit func(path string, ino Ino, note []byte)) error {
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

// ResumeArrival takes up an arrival that has no writer.
func (t *Tree) ResumeArrival(ino Ino, await Await) (a *Arrival, err error) {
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

// Ino is the file's number.
func (a *Arrival) Ino() Ino { return a.shared.ino }

// Removed closes when the file loses its name.
func (a *Arrival) Removed() <-chan struct{} { return a.removed }

// Complete makes it an ordinary file with these permission bits and this name, in one step.
// It returns the file that had the name, or 0. ENOENT means that the arrival was removed, or the folder.
func (a *Arrival) Complete(folder Ino, name string, mode uint32) (replaced Ino, err error) {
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

// Leave makes it an ordinary partial file, where it is.
func (a *Arrival) Leave() error { return a.end(func(*txn, *inode) error { return nil }) }

// end stores all that was written, and drops the note together with a change.
func (a *Arrival) end(change func(*txn, *inode) error) error {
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

// Remove takes the file's name away, unless that is done.
func (a *Arrival) Remove() error {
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
	entry, err := x.entry(n.Home)
	if err != nil {
		return spot{}, err
	}
	if entry == nil {
		return spot{}, missing("a folder entry")
	}
	return x.find(Ino(n.Home.Folder), entry.Name)
}

// Arriving says whether the file is an [Arrival].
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
		return ErrNotArrived
	}
	return err
}
