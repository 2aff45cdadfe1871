package fs

import (
	"errors"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/larderfs/larder/cache/tree"
)

func (f *rawFS) Lookup(_ <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	folder := tree.Ino(in.NodeId)
	for _, v := range virtualsIn(folder) {
		if v.name == name {
			return replyEntry(out, f.virtualAttr(v), nil)
		}
	}
	if virtualAt(in.NodeId) != nil {
		return fuse.ENOENT
	}
	attr, err := f.tree.Lookup(folder, name)
	if errors.Is(err, syscall.ENOENT) {
		out.SetEntryTimeout(cacheFor) // node 0: the kernel remembers that the name is free
		return fuse.OK
	}
	return replyEntry(out, attr, err)
}

// Forget counts no lookups. The kernel forgets a deleted inode once, when it
// is done with it, and an open one is safe either way.
func (f *rawFS) Forget(node, _ uint64) { f.tree.Forget(tree.Ino(node)) }

func ownedBy(in *fuse.InHeader, mode uint32) tree.Spec {
	return tree.Spec{Mode: mode, UID: in.Uid, GID: in.Gid}
}

func (f *rawFS) make(interrupted <-chan struct{}, in *fuse.InHeader, name string, spec tree.Spec, out *fuse.EntryOut) fuse.Status {
	if anyVirtual(in.NodeId) {
		return fuse.EPERM
	}
	ctx := callerOf(in, interrupted)
	attr, err := f.tree.Make(ctx, tree.Ino(in.NodeId), name, spec)
	return replyEntry(out, attr, ctx.release(err))
}

func (f *rawFS) Mkdir(interrupted <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	return f.make(interrupted, &in.InHeader, name, ownedBy(&in.InHeader, in.Mode&^syscall.S_IFMT|syscall.S_IFDIR), out)
}

func (f *rawFS) Mknod(interrupted <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	spec := ownedBy(&in.InHeader, in.Mode)
	spec.Device = in.Rdev
	return f.make(interrupted, &in.InHeader, name, spec, out)
}

func (f *rawFS) Symlink(interrupted <-chan struct{}, in *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	spec := ownedBy(in, syscall.S_IFLNK|0o777)
	spec.Target = target
	return f.make(interrupted, in, name, spec, out)
}

func (f *rawFS) Readlink(_ <-chan struct{}, in *fuse.InHeader) ([]byte, fuse.Status) {
	target, err := f.tree.Readlink(tree.Ino(in.NodeId))
	return []byte(target), statusOf(err)
}

func (f *rawFS) Link(interrupted <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	if anyVirtual(in.NodeId, in.Oldnodeid) {
		return fuse.EPERM
	}
	ctx := callerOf(&in.InHeader, interrupted)
	attr, err := f.tree.Link(ctx, tree.Ino(in.Oldnodeid), tree.Ino(in.NodeId), name, false)
	return replyEntry(out, attr, ctx.release(err))
}

func (f *rawFS) Unlink(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	if anyVirtual(in.NodeId) {
		return fuse.EPERM
	}
	return statusOf(f.tree.Unlink(tree.Ino(in.NodeId), name))
}

func (f *rawFS) Rmdir(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	if anyVirtual(in.NodeId) {
		return fuse.EPERM
	}
	return statusOf(f.tree.Rmdir(tree.Ino(in.NodeId), name))
}

var renameModes = map[uint32]tree.RenameMode{
	0: tree.Replace, unix.RENAME_NOREPLACE: tree.NoReplace, unix.RENAME_EXCHANGE: tree.Exchange,
}

func (f *rawFS) Rename(_ <-chan struct{}, in *fuse.RenameIn, from, to string) fuse.Status {
	if anyVirtual(in.NodeId, in.Newdir) {
		return fuse.EPERM
	}
	mode, known := renameModes[in.Flags]
	if !known {
		return fuse.EINVAL
	}
	return statusOf(f.tree.Rename(tree.Ino(in.NodeId), from, tree.Ino(in.Newdir), to, mode))
}
