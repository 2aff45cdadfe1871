package remote

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/larderfs/larder/internal/detach"
)

const maxFolderWorkers = 4 * (maxReads + maxWrites)

// folder is the backend for a NAS or a disk.
type folder struct {
	path    string
	workers detach.Workers

	createByLink  atomic.Bool // the filesystem lacks RENAME_NOREPLACE
	syncedFolders sync.Map    // names of the subfolders whose own entries are durable
}

func newFolder(path string) *folder {
	return &folder{path: path, workers: make(detach.Workers, maxFolderWorkers)}
}

// needsMarker reports whether an object is off limits until the remote has been set up.
func needsMarker(name string) bool {
	return name != Marker && !strings.HasPrefix(name, KeysFolder+"/")
}

// openRoot opens the folder for one request. All else goes through that
// handle, so a drive unmounted after the check for the marker is never
// confused with the empty mount point under it.
func (f *folder) openRoot(needMarker bool) (*os.Root, error) {
	// The trailing slash makes the kernel refuse anything but a folder.
	root, err := os.OpenRoot(f.path + "/")
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ENOTDIR) {
		return nil, fmt.Errorf("%w: %w", ErrNoPlace, err)
	}
	if err != nil || !needMarker {
		return root, err
	}
	if _, err = root.Stat(Marker); err == nil {
		return root, nil
	}
	_ = root.Close() // nothing was written
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%w: %s holds no Larder remote; is its drive mounted?", ErrNoPlace, f.path)
	}
	return nil, err
}

// withObject runs a read on an object's open file.
func withObject[T any](ctx context.Context, f *folder, name string, read func(*os.File) (T, error)) (T, error) {
	value, err := detach.Do(ctx, f.workers, func() (none T, err error) {
		root, err := f.openRoot(needsMarker(name))
		if err != nil {
			return none, err
		}
		defer root.Close()
		file, err := root.Open(name)
		if errors.Is(err, fs.ErrNotExist) {
			return none, ErrNotFound
		}
		if err != nil {
			return none, err
		}
		defer file.Close()
		return read(file)
	})
	return value, folderError(err)
}

func (f *folder) get(ctx context.Context, name string) ([]byte, error) {
	return withObject(ctx, f, name, func(file *os.File) ([]byte, error) {
		info, err := file.Stat()
		if err != nil {
			return nil, err
		}
		if info.Size() > maxGetSize {
			return nil, errTooLarge
		}
		data := make([]byte, info.Size())
		n, err := readPieces(ctx, file, lend(data), 0)
		if err == nil && n < len(data) {
			err = io.ErrUnexpectedEOF
		}
		return data, err
	})
}

func (f *folder) readAt(ctx context.Context, name string, dst []byte, offset int64) (int, error) {
	lent := lend(dst)
	defer lent.end()
	return withObject(ctx, f, name, func(file *os.File) (int, error) {
		return readPieces(ctx, file, lent, offset)
	})
}

func readPieces(ctx context.Context, file *os.File, dst *loan, offset int64) (int, error) {
	buffer := pieces.Get().(*piece)
	defer pieces.Put(buffer)
	done := 0
	for done < dst.size && ctx.Err() == nil {
		n, err := file.ReadAt(buffer[:min(len(buffer), dst.size-done)], offset+int64(done))
		atEnd := errors.Is(err, io.EOF)
		if err != nil && !atEnd {
			return 0, err
		}
		if err := dst.copyIn(buffer[:n], done); err != nil {
			return 0, err
		}
		meterOf(ctx).received()
		done += n
		if atEnd {
			break
		}
	}
	return done, ctx.Err()
}

// folderError marks the failures that a retry cannot mend.
func folderError(err error) error {
	if errors.Is(err, fs.ErrPermission) {
		return fmt.Errorf("%w: %w", ErrDenied, err)
	}
	errno, _ := errors.AsType[unix.Errno](err)
	switch errno {
	case unix.ENOSPC, unix.EDQUOT, unix.EROFS, unix.EFBIG, unix.EISDIR, unix.ENOTDIR, unix.ENAMETOOLONG, unix.ELOOP:
		return permanent(err)
	}
	return err
}
