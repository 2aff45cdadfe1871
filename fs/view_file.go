package fs

import (
	"errors"
	"io"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/larderfs/larder/cache/view"
)

// viewFile is an open generated file.
type viewFile struct {
	view.File
	place place
	// direct says that reads pass the kernel's cache by.
	direct bool
}

func (f viewFile) release() { _ = f.Close() } // it was only read

// openView answers ESTALE if the file is not what its node shows. The kernel then
// looks the name up and opens it once more, which gets the file that waits for it.
func (f *FS) openView(in *fuse.OpenIn, interrupted <-chan struct{}, out *fuse.OpenOut) fuse.Status {
	if !isReadOnly(in.Flags) {
		return fuse.EPERM
	}
	n := f.views.get(in.NodeId)
	file := f.reopens.take(n.path, in.Pid)
	if file == nil {
		ctx := callerOf(&in.InHeader, interrupted)
		var err error
		file, err = n.source.Open(ctx, n.inner)
		if err = ctx.release(err); err != nil {
			return f.viewStatus(n.place, err)
		}
		if !n.shows(file.Info()) {
			f.reopens.put(n.path, in.Pid, file)
			return fuse.Status(syscall.ESTALE)
		}
	}
	open := viewFile{file, n.place, n.version == "" || !n.shows(file.Info())}
	out.Fh, out.OpenFlags = f.viewFiles.add(open), fuse.FOPEN_NOFLUSH|fuse.FOPEN_KEEP_CACHE
	if open.direct {
		out.OpenFlags |= fuse.FOPEN_DIRECT_IO
	}
	return fuse.OK
}

var errShortRead = errors.New("the source gave less than the file's size")

func (f *FS) readView(in *fuse.ReadIn, interrupted <-chan struct{}, dst []byte) (fuse.ReadResult, fuse.Status) {
	file, offset, ctx := f.viewFiles.get(in.Fh), int64(in.Offset), callerOf(&in.InHeader, interrupted)
	n, err := file.ReadAt(ctx, dst, offset)
	switch {
	case file.direct && n > 0: // the next read meets any error
		err = nil
	case err != io.EOF: //nolint:errorlint // only the bare one means the end
	case offset+int64(n) < file.Info().Size: // the kernel would take it for the end, and cut the file short
		err = errShortRead
	default:
		err = nil
	}
	if err = ctx.release(err); err != nil {
		return nil, f.viewStatus(file.place, err)
	}
	return fuse.ReadResultData(dst[:n]), fuse.OK
}

func (f *FS) seekView(in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	if out.Offset = uint64(f.viewFiles.get(in.Fh).Info().Size); in.Offset >= out.Offset {
		return fuse.Status(syscall.ENXIO)
	}
	if in.Whence == unix.SEEK_DATA {
		out.Offset = in.Offset
	}
	return fuse.OK
}
