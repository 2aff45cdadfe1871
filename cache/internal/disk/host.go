package disk

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"
)

// ErrLocked means that another process, or another store in this one, has the folder.
var ErrLocked = errors.New("the cache folder is in use")

// Host is a folder on the host's filesystem, locked while it is open.
type Host struct {
	root     string
	lock     *os.File
	block    int64
	readOnly bool
}

// OpenHost locks the folder at root, and creates it first unless readOnly.
func OpenHost(root string, readOnly bool) (*Host, error) {
	root, err := filepath.Abs(root)
	if err != nil {
		return nil, err
	}
	if !readOnly {
		if err := makeDurableDir(root); err != nil {
			return nil, err
		}
	}
	lock, err := os.OpenFile(root, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return nil, err
	}
	h := &Host{root: root, lock: lock, readOnly: readOnly}
	if err := h.claim(); err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	return h, nil
}

func (h *Host) claim() error {
	fd := int(h.lock.Fd())
	if err := unix.Flock(fd, unix.LOCK_EX|unix.LOCK_NB); errors.Is(err, unix.EWOULDBLOCK) {
		return ErrLocked
	} else if err != nil {
		return fmt.Errorf("locking the cache folder: %w", err)
	}
	var volume unix.Statfs_t
	if err := unix.Fstatfs(fd, &volume); err != nil {
		return err
	}
	// Network filesystems report their transfer size here, not their blocks.
	h.block = min(max(int64(volume.Bsize), 4<<10), 64<<10) //nolint:unconvert // narrower on macOS
	return nil
}

// makeDurableDir is MkdirAll with each new name synced: an fsync inside the
// folder is worth nothing if the folder itself can vanish.
func makeDurableDir(dir string) error {
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	parent := filepath.Dir(dir)
	if err := makeDurableDir(parent); err != nil {
		return err
	}
	if err := os.Mkdir(dir, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return syncDir(parent)
}

func syncDir(dir string) error {
	f, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}

// MakeWritable ends readOnly, and shuts other users out of the folder.
func (h *Host) MakeWritable() error {
	var stat unix.Stat_t
	if err := unix.Fstat(int(h.lock.Fd()), &stat); err != nil {
		return wrap(err)
	}
	if int(stat.Uid) != os.Geteuid() {
		return fmt.Errorf("the cache folder belongs to user %d; run as that user, or choose a folder of your own", stat.Uid)
	}
	h.readOnly = false
	return wrap(h.lock.Chmod(0o700))
}

// Close releases the lock.
func (h *Host) Close() error {
	// A child process between fork and exec shares the descriptor, and with it the lock.
	return wrap(errors.Join(unix.Flock(int(h.lock.Fd()), unix.LOCK_UN), h.lock.Close()))
}

func (h *Host) path(name string) string { return filepath.Join(h.root, name) }

// Create implements [Folder].
func (h *Host) Create(name string) (File, error) {
	return h.open(name, os.O_RDWR|os.O_CREATE|os.O_EXCL)
}

// Open implements [Folder].
func (h *Host) Open(name string) (File, error) {
	if h.readOnly {
		return h.open(name, os.O_RDONLY)
	}
	return h.open(name, os.O_RDWR)
}

func (h *Host) open(name string, flags int) (File, error) {
	f, err := os.OpenFile(h.path(name), flags, 0o600)
	if err != nil {
		return nil, wrap(err)
	}
	return hostFile{f}, nil
}

// Remove implements [Folder].
func (h *Host) Remove(name string) error { return wrap(os.Remove(h.path(name))) }

// Rename implements [Folder].
func (h *Host) Rename(from, to string) error { return wrap(os.Rename(h.path(from), h.path(to))) }

// MakeDir implements [Folder].
func (h *Host) MakeDir(name string) error { return wrap(makeDurableDir(h.path(name))) }

// SyncDir implements [Folder].
func (h *Host) SyncDir(name string) error { return wrap(syncDir(h.path(name))) }

// List implements [Folder].
func (h *Host) List(dir string) ([]Entry, error) {
	found, err := os.ReadDir(h.path(dir))
	if err != nil {
		return nil, wrap(err)
	}
	entries := make([]Entry, 0, len(found))
	for _, e := range found {
		info, err := e.Info()
		if errors.Is(err, fs.ErrNotExist) {
			continue
		} else if err != nil {
			return nil, wrap(err)
		}
		entries = append(entries, Entry{e.Name(), info.Size(), info.Sys().(*syscall.Stat_t).Blocks * 512, info.ModTime()})
	}
	return entries, nil
}

// Direct implements [Folder].
func (h *Host) Direct(name string, step func(string) error) error {
	err := step(h.path(name))
	if _, fromHost := errors.AsType[syscall.Errno](err); fromHost {
		return wrap(err)
	}
	return err
}

// BlockSize implements [Folder].
func (h *Host) BlockSize() int64 { return h.block }

type hostFile struct{ f *os.File }

func (h hostFile) ReadAt(p []byte, off int64) (int, error) {
	n, err := h.f.ReadAt(p, off)
	if errors.Is(err, io.EOF) {
		return n, io.EOF
	}
	return n, wrap(err)
}

func (h hostFile) WriteAt(p []byte, off int64) (int, error) {
	n, err := h.f.WriteAt(p, off)
	return n, wrap(err)
}

func (h hostFile) Size() (int64, error) {
	info, err := h.f.Stat()
	if err != nil {
		return 0, wrap(err)
	}
	return info.Size(), nil
}

func (h hostFile) NextData(offset int64) (int64, error) {
	next, err := h.f.Seek(offset, unix.SEEK_DATA)
	if errors.Is(err, unix.ENXIO) {
		return math.MaxInt64, nil
	}
	return next, wrap(err)
}

func (h hostFile) Truncate(size int64) error { return wrap(h.f.Truncate(size)) }
func (h hostFile) Sync() error               { return wrap(h.f.Sync()) }
func (h hostFile) Close() error              { return wrap(h.f.Close()) }

func wrap(err error) error {
	if err == nil {
		return nil
	}
	return &Error{err}
}
