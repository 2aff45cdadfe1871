package fs

import (
	"errors"
	"io"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/larderfs/larder/cache/tree"
)

func isReadOnly(openFlags uint32) bool { return openFlags&syscall.O_ACCMODE == syscall.O_RDONLY }

func (f *rawFS) replyOpen(out *fuse.OpenOut, file *tree.File, openFlags uint32) {
	out.Fh, out.OpenFlags = f.files.add(file), fuse.FOPEN_KEEP_CACHE
	if isReadOnly(openFlags) {
		out.OpenFlags |= fuse.FOPEN_NOFLUSH
		file.StopWriting() // creating it made it a writer
	}
	if file.Arriving() { // read-ahead would wait for more than was asked, and the size may be unknown
		out.OpenFlags |= fuse.FOPEN_DIRECT_IO
	}
}

func (f *rawFS) Open(interrupted <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	if isView(in.NodeId) {
		return f.openView(in, interrupted, out)
	}
	open := f.tree.OpenWriter
	if isReadOnly(in.Flags) {
		open = f.tree.Open
	}
	file, err := open(tree.Ino(in.NodeId))
	if err == nil && !f.evicted.opened(tree.Ino(in.NodeId), !isReadOnly(in.Flags)) {
		file.Release()
		err = syscall.ESTALE // the kernel looks it up, and opens it again
	}
	if err == nil {
		f.replyOpen(out, file, in.Flags)
	}
	return statusOf(err)
}

func (f *rawFS) Create(interrupted <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	folder, status := f.storeFolder(in.NodeId, &in.InHeader, interrupted, name, true)
	if !status.Ok() {
		return status
	}
	ctx := callerOf(&in.InHeader, interrupted)
	file, attr, err := f.tree.Create(ctx, folder, name, ownedBy(&in.InHeader, in.Mode))
	if err = ctx.release(err); err == nil {
		f.replyOpen(&out.OpenOut, file, in.Flags)
	} else if errors.Is(err, syscall.EEXIST) && in.Flags&syscall.O_EXCL == 0 {
		err = syscall.ESTALE // another machine's file has just come: the kernel looks it up, and opens that
	}
	return replyEntryIn(in.NodeId, &out.EntryOut, attr, err)
}

func (f *rawFS) Tmpfile(cancel <-chan struct{}, in *fuse.CreateIn, out *fuse.CreateOut) fuse.Status {
	status := f.Create(cancel, in, "", out)
	out.Nlink = 1 // the kernel takes one off
	return status
}

func (f *rawFS) Read(interrupted <-chan struct{}, in *fuse.ReadIn, dst []byte) (fuse.ReadResult, fuse.Status) {
	dst = dst[:in.Size]
	if isView(in.NodeId) {
		return f.readView(in, interrupted, dst)
	}
	// The kernel takes a short read for the end of the file, so any error fails all of it.
	ctx := callerOf(&in.InHeader, interrupted)
	n, err := f.files.get(in.Fh).ReadAtContext(ctx, dst, int64(in.Offset))
	if err = ctx.release(err); err != nil && err != io.EOF { //nolint:errorlint // only the bare one means the end
		return nil, statusOf(err)
	}
	return fuse.ReadResultData(dst[:n]), fuse.OK
}

func (f *rawFS) Write(interrupted <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	if in.WriteFlags&fuse.WRITE_KILL_SUIDGID != 0 {
		if err := f.dropPrivileges(tree.Ino(in.NodeId)); err != nil {
			return 0, statusOf(err)
		}
	}
	file, ctx := f.files.get(in.Fh), callerOf(&in.InHeader, interrupted)
	n, err := file.WriteAtContext(ctx, data, int64(in.Offset))
	switch err = ctx.release(err); {
	case in.WriteFlags&fuse.WRITE_CACHE == 0:
		if n < len(data) {
			f.dropRefused(in)
		}
		if n > 0 { // a short write: the next one meets the error
			err = nil
		}
	case err == nil: // from a mapping, maybe after the last Flush
		err = file.Flush()
	}
	return uint32(n), statusOf(err)
}

// dropRefused takes bytes that were not stored out of the kernel's pages, where Linux 7.3 would go on serving them.
// The write must not wait for that: it may hold a page's lock, and a daemon that is killed meanwhile could never end.
func (f *rawFS) dropRefused(in *fuse.WriteIn) {
	f.refusedWriters.Store(in.Fh, nil)
	f.evicted.add(0, "", tree.Ino(in.NodeId))
}

func (f *rawFS) dropPrivileges(ino tree.Ino) error {
	attr, err := f.tree.Stat(ino)
	const setGID = syscall.S_ISGID | syscall.S_IXGRP
	if err != nil || (attr.Mode&syscall.S_ISUID == 0 && attr.Mode&setGID != setGID) {
		return err
	}
	_, err = f.tree.SetAttr(ino, tree.Change{DropPrivileges: true})
	f.server.InodeNotify(uint64(ino), -1, 0) // attributes only, which takes no lock that the writer holds
	return err
}

func (f *rawFS) Flush(_ <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	if isView(in.NodeId) {
		return fuse.OK
	}
	if _, refused := f.refusedWriters.LoadAndDelete(in.Fh); refused {
		defer f.evicted.wait()
	}
	return statusOf(f.files.get(in.Fh).Flush())
}

func (f *rawFS) Fsync(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	if isView(in.NodeId) {
		return fuse.OK
	}
	return statusOf(f.files.get(in.Fh).Sync())
}

// Release has nothing to flush: Flush came first, and later writes flushed themselves.
func (f *rawFS) Release(_ <-chan struct{}, in *fuse.ReleaseIn) {
	if isView(in.NodeId) {
		f.viewFiles.remove(in.Fh).release()
	} else {
		f.refusedWriters.Delete(in.Fh)
		f.files.remove(in.Fh).Release()
	}
}

func (f *rawFS) Fallocate(_ <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	file, offset, length := f.files.get(in.Fh), int64(in.Offset), int64(in.Length)
	keepSize := in.Mode&fallocKeepSize != 0
	switch in.Mode &^ fallocKeepSize {
	case 0:
		return statusOf(file.Allocate(offset, length, keepSize))
	case fallocPunchHole:
		return statusOf(file.PunchHole(offset, length))
	}
	return fuse.ENOTSUP
}

func (f *rawFS) Lseek(_ <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	if isView(in.NodeId) {
		return f.seekView(in, out)
	}
	seek := f.files.get(in.Fh).NextHole
	if in.Whence == unix.SEEK_DATA {
		seek = f.files.get(in.Fh).NextData
	}
	offset, err := seek(int64(in.Offset))
	out.Offset = uint64(offset)
	return statusOf(err)
}
