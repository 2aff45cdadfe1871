package fs

import (
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// Operation is a request that has been answered.
type Operation struct {
	// Name is FUSE's, such as "lookup".
	Name string
	// Took is the time until the answer was ready.
	Took time.Duration
	// Errno is 0 for a success.
	Errno syscall.Errno
}

func observed(handlers fuse.RawFileSystem, observer func(Operation)) fuse.RawFileSystem {
	if observer == nil {
		return handlers
	}
	return &timedFS{handlers, observer}
}

// timedFS leaves out Forget and the Releases, for which nobody waits.
type timedFS struct {
	fuse.RawFileSystem
	observer func(Operation)
}

func (t *timedFS) tell(operation string, start time.Time, status *fuse.Status) {
	if *status != fuse.ENOSYS { // which only makes the kernel take another way
		t.observer(Operation{operation, time.Since(start), syscall.Errno(*status)})
	}
}

func (t *timedFS) Lookup(cancel <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) (status fuse.Status) {
	defer t.tell("lookup", time.Now(), &status)
	return t.RawFileSystem.Lookup(cancel, in, name, out)
}

func (t *timedFS) GetAttr(cancel <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) (status fuse.Status) {
	defer t.tell("getattr", time.Now(), &status)
	return t.RawFileSystem.GetAttr(cancel, in, out)
}

func (t *timedFS) SetAttr(cancel <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) (status fuse.Status) {
	defer t.tell("setattr", time.Now(), &status)
	return t.RawFileSystem.SetAttr(cancel, in, out)
}

func (t *timedFS) Mknod(cancel <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) (status fuse.Status) {
	defer t.tell("mknod", time.Now(), &status)
	return t.RawFileSystem.Mknod(cancel, in, name, out)
}

func (t *timedFS) Mkdir(cancel <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) (status fuse.Status) {
	defer t.tell("mkdir", time.Now(), &status)
	return t.RawFileSystem.Mkdir(cancel, in, name, out)
}

func (t *timedFS) Unlink(cancel <-chan struct{}, in *fuse.InHeader, name string) (status fuse.Status) {
	defer t.tell("unlink", time.Now(), &status)
	return t.RawFileSystem.Unlink(cancel, in, name)
}

func (t *timedFS) Rmdir(cancel <-chan struct{}, in *fuse.InHeader, name string) (status fuse.Status) {
	defer t.tell("rmdir", time.Now(), &status)
	return t.RawFileSystem.Rmdir(cancel, in, name)
}

func (t *timedFS) Rename(cancel <-chan struct{}, in *fuse.RenameIn, from, to string) (status fuse.Status) {
	defer t.tell("rename", time.Now(), &status)
	return t.RawFileSystem.Rename(cancel, in, from, to)
}

func (t *timedFS) Link(cancel <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) (status fuse.Status) {
	defer t.tell("link", time.Now(), &status)
	return t.RawFileSystem.Link(cancel, in, name, out)
}

func (t *timedFS) Symlink(cancel <-chan struct{}, in *fuse.InHeader, target, name string, out *fuse.EntryOut) (status fuse.Status) {
	defer t.tell("symlink", time.Now(), &status)
	return t.RawFileSystem.Symlink(cancel, in, target, name, out)
}

func (t *timedFS) Readlink(cancel <-chan struct{}, in *fuse.InHeader) (_ []byte, status fuse.Status) {
	defer t.tell("readlink", time.Now(), &status)
	return t.RawFileSystem.Readlink(cancel, in)
}

func (t *timedFS) GetXAttr(cancel <-chan struct{}, in *fuse.InHeader, name string, dst []byte) (_ uint32, status fuse.Status) {
	defer t.tell("getxattr", time.Now(), &status)
	return t.RawFileSystem.GetXAttr(cancel, in, name, dst)
}

func (t *timedFS) ListXAttr(cancel <-chan struct{}, in *fuse.InHeader, dst []byte) (_ uint32, status fuse.Status) {
	defer t.tell("listxattr", time.Now(), &status)
	return t.RawFileSystem.ListXAttr(cancel, in, dst)
}

func (t *timedFS) SetXAttr(cancel <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) (status fuse.Status) {
	defer t.tell("setxattr", time.Now(), &status)
	return t.RawFileSystem.SetXAttr(cancel, in, name, value)
}

func (t *timedFS) RemoveXAttr(cancel <-chan struct{}, in *fuse.InHeader, name string) (status fuse.Status) {
	defer t.tell("removexattr", time.Now(), &status)
	return t.RawFileSystem.RemoveXAttr(cancel, in, name)
}

func (t *timedFS) Create(cancel <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) (status fuse.Status) {
	defer t.tell("create", time.Now(), &status)
	return t.RawFileSystem.Create(cancel, in, name, out)
}

func (t *timedFS) Tmpfile(cancel <-chan struct{}, in *fuse.CreateIn, out *fuse.CreateOut) (status fuse.Status) {
	defer t.tell("tmpfile", time.Now(), &status)
	return t.RawFileSystem.Tmpfile(cancel, in, out)
}

func (t *timedFS) Open(cancel <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) (status fuse.Status) {
	defer t.tell("open", time.Now(), &status)
	return t.RawFileSystem.Open(cancel, in, out)
}

func (t *timedFS) Read(cancel <-chan struct{}, in *fuse.ReadIn, dst []byte) (_ fuse.ReadResult, status fuse.Status) {
	defer t.tell("read", time.Now(), &status)
	return t.RawFileSystem.Read(cancel, in, dst)
}

func (t *timedFS) Write(cancel <-chan struct{}, in *fuse.WriteIn, data []byte) (_ uint32, status fuse.Status) {
	defer t.tell("write", time.Now(), &status)
	return t.RawFileSystem.Write(cancel, in, data)
}

func (t *timedFS) Writev(cancel <-chan struct{}, in *fuse.WriteIn, data [][]byte) (_ uint32, status fuse.Status) {
	defer t.tell("write", time.Now(), &status)
	return t.RawFileSystem.Writev(cancel, in, data)
}

func (t *timedFS) CopyFileRange(cancel <-chan struct{}, in *fuse.CopyFileRangeIn) (_ uint32, status fuse.Status) {
	defer t.tell("copy_file_range", time.Now(), &status)
	return t.RawFileSystem.CopyFileRange(cancel, in)
}

func (t *timedFS) Lseek(cancel <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) (status fuse.Status) {
	defer t.tell("lseek", time.Now(), &status)
	return t.RawFileSystem.Lseek(cancel, in, out)
}

func (t *timedFS) Flush(cancel <-chan struct{}, in *fuse.FlushIn) (status fuse.Status) {
	defer t.tell("flush", time.Now(), &status)
	return t.RawFileSystem.Flush(cancel, in)
}

func (t *timedFS) Fsync(cancel <-chan struct{}, in *fuse.FsyncIn) (status fuse.Status) {
	defer t.tell("fsync", time.Now(), &status)
	return t.RawFileSystem.Fsync(cancel, in)
}

func (t *timedFS) Fallocate(cancel <-chan struct{}, in *fuse.FallocateIn) (status fuse.Status) {
	defer t.tell("fallocate", time.Now(), &status)
	return t.RawFileSystem.Fallocate(cancel, in)
}

func (t *timedFS) OpenDir(cancel <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) (status fuse.Status) {
	defer t.tell("opendir", time.Now(), &status)
	return t.RawFileSystem.OpenDir(cancel, in, out)
}

func (t *timedFS) ReadDir(cancel <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) (status fuse.Status) {
	defer t.tell("readdir", time.Now(), &status)
	return t.RawFileSystem.ReadDir(cancel, in, out)
}

func (t *timedFS) ReadDirPlus(cancel <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) (status fuse.Status) {
	defer t.tell("readdir", time.Now(), &status)
	return t.RawFileSystem.ReadDirPlus(cancel, in, out)
}

func (t *timedFS) FsyncDir(cancel <-chan struct{}, in *fuse.FsyncIn) (status fuse.Status) {
	defer t.tell("fsyncdir", time.Now(), &status)
	return t.RawFileSystem.FsyncDir(cancel, in)
}

func (t *timedFS) StatFs(cancel <-chan struct{}, in *fuse.InHeader, out *fuse.StatfsOut) (status fuse.Status) {
	defer t.tell("statfs", time.Now(), &status)
	return t.RawFileSystem.StatFs(cancel, in, out)
}

func (t *timedFS) Access(cancel <-chan struct{}, in *fuse.AccessIn) (status fuse.Status) {
	defer t.tell("access", time.Now(), &status)
	return t.RawFileSystem.Access(cancel, in)
}
