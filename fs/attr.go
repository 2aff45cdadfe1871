package fs

import (
	"errors"
	"math"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/larderfs/larder/cache/tree"
)

const (
	// Every change either goes through the kernel or is announced to it.
	cacheFor = time.Hour
	// What stat suggests to read and write at a time.
	preferredIO = 128 << 10
	blockSize   = 4096
)

// statusOf maps every error, in this one place.
func statusOf(err error) fuse.Status {
	if err == nil {
		return fuse.OK
	}
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return hostStatus(errno)
	}
	return fuse.EIO
}

func fillAttr(out *fuse.Attr, a tree.Attr) {
	*out = fuse.Attr{
		Ino: uint64(a.Ino), Size: uint64(a.Size), Mode: a.Mode, Nlink: a.Links, Rdev: a.Device,
		Blocks: uint64(a.Allocated+511) / 512, Blksize: preferredIO, Owner: fuse.Owner{Uid: a.UID, Gid: a.GID},
	}
	out.SetTimes(&a.Atime, &a.Mtime, &a.Ctime)
	if a.Size == 0 && a.Mode&syscall.S_IFMT == syscall.S_IFREG { // it is about to be filled, and each write is a round trip
		out.Blksize = maxRequest
	}
	if a.Ino == tree.Root {
		out.Nlink += uint32(len(reservedFolders)) - 1 // the store counts queries/
	}
}

func replyEntry(out *fuse.EntryOut, a tree.Attr, err error) fuse.Status {
	if err == nil {
		out.NodeId = uint64(a.Ino)
		out.SetEntryTimeout(cacheFor)
		out.SetAttrTimeout(cacheFor)
		fillAttr(&out.Attr, a)
	}
	return statusOf(err)
}

func replyAttr(out *fuse.AttrOut, a tree.Attr, err error) fuse.Status {
	if err == nil {
		out.SetTimeout(cacheFor)
		fillAttr(&out.Attr, a)
	}
	return statusOf(err)
}

func (f *rawFS) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	if isView(in.NodeId) {
		return replyAttr(out, f.viewAttr(f.views.get(in.NodeId)), nil)
	}
	attr, err := f.tree.Stat(tree.Ino(in.NodeId))
	return replyAttr(out, attr, err)
}

// Access is asked only where root alone is let in, who may do all but run what nobody may.
func (f *rawFS) Access(_ <-chan struct{}, in *fuse.AccessIn) fuse.Status {
	var out fuse.AttrOut
	if in.Mask&fuse.X_OK == 0 {
		return fuse.OK
	}
	status := f.GetAttr(nil, &fuse.GetAttrIn{InHeader: in.InHeader}, &out)
	if status.Ok() && !out.IsDir() && out.Mode&0o111 == 0 {
		return fuse.EACCES
	}
	return status
}

func (f *rawFS) SetAttr(_ <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	if isView(in.NodeId) {
		return fuse.EPERM
	}
	size, hasSize := in.GetSize()
	change := tree.Change{
		Mode: optional(in.GetMode()), UID: optional(in.GetUID()), GID: optional(in.GetGID()),
		Size:  optional(int64(min(size, math.MaxInt64)), hasSize),
		Atime: optional(in.GetATime()), Mtime: optional(in.GetMTime()),
	}
	// Before a write, fallocate or chown(-1, -1), the kernel asks with an empty change.
	change.DropPrivileges = in.Valid&fuse.FATTR_KILL_SUIDGID != 0 || change == tree.Change{}
	if handle, given := in.GetFh(); given {
		change.Through = f.files.get(handle)
	}
	attr, err := f.tree.SetAttr(tree.Ino(in.NodeId), change)
	return replyAttr(out, attr, err)
}

func optional[T any](value T, given bool) *T {
	if !given {
		return nil
	}
	return &value
}

func (f *rawFS) StatFs(_ <-chan struct{}, _ *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	const roomPerInode = 1 << 10
	s := f.tree.Status()
	freeInodes := uint64(s.Available / roomPerInode)
	*out = fuse.StatfsOut{
		Bsize: blockSize, Frsize: blockSize, NameLen: tree.MaxName,
		Blocks: uint64(s.MaxSize / blockSize),
		Bfree:  uint64(max(s.MaxSize-s.Live, 0) / blockSize),
		Bavail: uint64(s.Available / blockSize),
		Files:  uint64(s.Inodes) + freeInodes, Ffree: freeInodes,
	}
	return fuse.OK
}
