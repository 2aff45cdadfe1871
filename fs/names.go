package fs

import (
	"errors"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/larderfs/larder/cache/tree"
	"github.com/larderfs/larder/cache/view"
)

func (f *rawFS) Lookup(interrupted <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	folder := tree.Ino(in.NodeId)
	if isView(in.NodeId) {
		return f.lookupInView(in, interrupted, name, out)
	}
	if folder == tree.Root {
		if p, generated := f.placeAt(name); generated {
			return f.replyView(out, p, view.Info{Folder: true})
		}
	}
	attr, err := f.tree.Lookup(folder, name)
	if errors.Is(err, syscall.ENOENT) {
		out.SetEntryTimeout(cacheFor) // node 0: the kernel remembers that the name is free
		return fuse.OK
	}
	return replyEntry(out, attr, err)
}

// Forget counts no lookups of the store's inodes. The kernel forgets a deleted inode once, when it
// is done with it, and an open one is safe either way.
func (f *rawFS) Forget(node, lookups uint64) {
	if isView(node) {
		f.views.forget(node, lookups)
	} else {
		f.tree.Forget(tree.Ino(node))
	}
}

func ownedBy(in *fuse.InHeader, mode uint32) tree.Spec {
	return tree.Spec{Mode: mode, UID: in.Uid, GID: in.Gid}
}

func (f *rawFS) make(interrupted <-chan struct{}, in *fuse.InHeader, name string, spec tree.Spec, out *fuse.EntryOut) fuse.Status {
	folder, status := f.storeFolder(in.NodeId, in, interrupted, name, true)
	if !status.Ok() {
		return status
	}
	ctx := callerOf(in, interrupted)
	attr, err := f.tree.Make(ctx, folder, name, spec)
	return replyEntryIn(in.NodeId, out, attr, ctx.release(err))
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
	if isView(in.Oldnodeid) {
		return fuse.EPERM
	}
	folder, status := f.storeFolder(in.NodeId, &in.InHeader, interrupted, name, true)
	if !status.Ok() {
		return status
	}
	ctx := callerOf(&in.InHeader, interrupted)
	attr, err := f.tree.Link(ctx, tree.Ino(in.Oldnodeid), folder, name, false)
	return replyEntryIn(in.NodeId, out, attr, ctx.release(err))
}

func (f *rawFS) Unlink(interrupted <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	if status, generated := f.removeGenerated(in, interrupted, name); generated {
		return status
	}
	folder, status := f.storeFolder(in.NodeId, in, interrupted, name, false)
	if !status.Ok() {
		return status
	}
	return statusOf(f.tree.Unlink(folder, name))
}

func (f *rawFS) Rmdir(interrupted <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	folder, status := f.storeFolder(in.NodeId, in, interrupted, name, false)
	if !status.Ok() {
		return status
	}
	return statusOf(f.tree.Rmdir(folder, name))
}

var renameModes = map[uint32]tree.RenameMode{
	0: tree.Replace, renameNoReplace: tree.NoReplace, renameExchange: tree.Exchange,
}

func (f *rawFS) Rename(interrupted <-chan struct{}, in *fuse.RenameIn, from, to string) fuse.Status {
	mode, known := renameModes[in.Flags]
	if !known {
		return fuse.EINVAL
	}
	fromFolder, status := f.storeFolder(in.NodeId, &in.InHeader, interrupted, from, false)
	if !status.Ok() {
		return status
	}
	toFolder, status := f.storeFolder(in.Newdir, &in.InHeader, interrupted, to, true)
	if !status.Ok() {
		return status
	}
	return statusOf(f.tree.Rename(fromFolder, from, toFolder, to, mode))
}
