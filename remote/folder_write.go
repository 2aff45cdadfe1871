package remote

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/larderfs/larder/internal/detach"
)

const (
	// temporaryPrefix has an underscore, which no object's name has.
	temporaryPrefix = ".larder_tmp_"
	// A file's bytes may all wait in the page cache until its sync, which is given time at this rate.
	slowestSyncRate = 128 << 10
)

var errNoCreateOnly = permanent(fmt.Errorf("%w: its filesystem has neither hard links nor RENAME_NOREPLACE", ErrNoCreateOnly))

// publishFunc gives a finished temporary file its name, within an open folder.
type publishFunc func(dir int, temporary, final string) error

func (f *folder) put(ctx context.Context, name string, data []byte) error {
	return f.write(ctx, name, data, path.Dir(name) == KeysFolder, func(dir int, temporary, final string) error {
		return os.NewSyscallError("rename", unix.Renameat(dir, temporary, dir, final))
	})
}

func (f *folder) create(ctx context.Context, name string, data []byte) error {
	// A remote starts with its first key.
	return f.write(ctx, name, data, path.Dir(name) == KeysFolder, f.publishUnlessTaken)
}

func (f *folder) delete(ctx context.Context, name string) error {
	return f.change(ctx, func() error {
		root, err := f.openRoot(needsMarker(name))
		if err != nil {
			return err
		}
		defer root.Close()
		if err := ctx.Err(); err != nil {
			return err
		}
		if err = root.Remove(name); err == nil {
			err = syncFolder(root.Open(path.Dir(name)))
		}
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		return err
	})
}

func (f *folder) change(ctx context.Context, work func() error) error {
	_, err := detach.Do(ctx, f.workers, func() (struct{}, error) { return struct{}{}, work() })
	return folderError(err)
}

func (f *folder) write(ctx context.Context, name string, data []byte, mayMakeRoot bool, publish publishFunc) error {
	lent := lend(data)
	defer lent.end()
	return f.change(ctx, func() error {
		if mayMakeRoot {
			if err := makeFolders(f.path); err != nil {
				return err
			}
		}
		root, err := f.openRoot(needsMarker(name))
		if err != nil {
			return err
		}
		defer root.Close()
		if err := f.makeSubfolder(root, path.Dir(name)); err != nil {
			return err
		}
		return writeObject(ctx, root, name, lent, publish)
	})
}

func writeObject(ctx context.Context, root *os.Root, name string, data *loan, publish publishFunc) error {
	dir, err := root.Open(path.Dir(name))
	if err != nil {
		return err
	}
	defer dir.Close()
	temporary := path.Join(path.Dir(name), temporaryPrefix+rand.Text())
	file, err := root.OpenFile(temporary, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	// An abandoned write must not land late, over a newer one: hence the context's error.
	if err = errors.Join(writePieces(ctx, file, data), file.Close(), ctx.Err()); err == nil {
		err = publish(int(dir.Fd()), path.Base(temporary), path.Base(name))
	}
	_ = root.Remove(temporary) // gone after a rename; a leftover is swept later
	if err != nil && !errors.Is(err, ErrExists) {
		return err
	}
	// A Create that lost syncs too: the winner may be its own earlier try, cut short before this point.
	if syncErr := syncEntries(dir); syncErr != nil {
		return syncErr
	}
	return err
}

func writePieces(ctx context.Context, file *os.File, data *loan) error {
	buffer := pieces.Get().(*piece)
	defer pieces.Put(buffer)
	m := meterOf(ctx)
	for done := 0; done < data.size; {
		n, err := m.admit(ctx, min(len(buffer), data.size-done))
		if err != nil {
			return err
		}
		if err := data.copyOut(buffer[:n], done); err != nil {
			return err
		}
		if _, err := file.Write(buffer[:n]); err != nil {
			return err
		}
		done += n
	}
	m.draining(int64(data.size), slowestSyncRate)
	defer dropPages(file)
	return file.Sync()
}

// publishUnlessTaken learns at its first use which way works: NFS has only links, and exFAT only the rename.
func (f *folder) publishUnlessTaken(dir int, temporary, final string) error {
	if !f.createByLink.Load() {
		err := renameUnlessTaken(dir, temporary, final)
		if !isUnsupported(err) {
			return createError("rename", err)
		}
	}
	err := unix.Linkat(dir, temporary, dir, final, 0)
	if isUnsupported(err) || errors.Is(err, unix.EPERM) {
		return errNoCreateOnly
	}
	f.createByLink.Store(true)
	return createError("link", err)
}

func createError(syscall string, err error) error {
	if errors.Is(err, unix.EEXIST) {
		return ErrExists
	}
	return os.NewSyscallError(syscall, err)
}

func (f *folder) makeSubfolder(root *os.Root, name string) error {
	if name == "." {
		return nil
	}
	err := root.Mkdir(name, 0o700)
	if errors.Is(err, fs.ErrExist) {
		if _, synced := f.syncedFolders.Load(name); synced {
			return nil
		}
	} else if err != nil {
		return err
	}
	if err := syncFolder(root.Open(".")); err != nil {
		return err
	}
	f.syncedFolders.Store(name, true)
	return nil
}

// makeFolders is a durable os.MkdirAll.
func makeFolders(dir string) error {
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	parent := filepath.Dir(dir)
	if err := makeFolders(parent); err != nil {
		return err
	}
	if err := os.Mkdir(dir, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return syncFolder(os.Open(parent))
}

// syncFolder takes the results of an Open.
func syncFolder(dir *os.File, err error) error {
	if err != nil {
		return err
	}
	defer dir.Close()
	return syncEntries(dir)
}

// syncEntries accepts that some network filesystems cannot sync a folder: their servers do it.
func syncEntries(dir *os.File) error {
	if err := dir.Sync(); !isUnsupported(err) {
		return err
	}
	return nil
}

func isUnsupported(err error) bool {
	return errors.Is(err, unix.EINVAL) || errors.Is(err, errors.ErrUnsupported)
}
