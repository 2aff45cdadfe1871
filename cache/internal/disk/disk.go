// Package disk is the cache folder behind an interface, so that tests can cut
// the power or fill the disk at any step.
package disk

import (
	"errors"
	"io"
	"io/fs"
	"path"
	"syscall"
	"time"
)

// Folder is a cache folder. Names are relative to it and use slashes. Bytes
// are durable after [File.Sync], names after SyncDir of their parent.
type Folder interface {
	// Create makes a file that must not exist.
	Create(name string) (File, error)
	Open(name string) (File, error)
	Remove(name string) error
	Rename(from, to string) error
	// MakeDir succeeds if the folder is there already.
	MakeDir(name string) error
	SyncDir(name string) error
	List(dir string) ([]Entry, error)
	// Direct runs a step that works on a file by its real path, as bbolt
	// must. The step is atomic and durable by its own means.
	Direct(name string, step func(path string) error) error
	// BlockSize is the unit in which the disk allocates.
	BlockSize() int64
}

// File is an open file. ReadAt returns [io.EOF] for a short read.
type File interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	Size() (int64, error)
	Truncate(size int64) error
	Sync() error
	// Allocate makes the file this long, with all its blocks taken.
	Allocate(size int64) error
	// Punch makes a range a hole.
	Punch(offset, length int64) error
	// NextData returns the first offset from this one on that is in no hole, or the greatest there is.
	NextData(offset int64) (int64, error)
}

// Entry is a name in a listing.
type Entry struct {
	Name string
	// Allocated is less than Size if the file has holes.
	Size, Allocated int64
	Modified        time.Time
}

// What an [Error] can be matched against.
var (
	ErrMissing = errors.New("the file is missing")
	ErrFull    = errors.New("the disk under the cache folder is full")
)

// Error is a failure of the host's filesystem. It does not unwrap: the host's
// ENOENT must never pass for the answer about a user's file.
type Error struct{ Cause error }

func (e *Error) Error() string { return e.Cause.Error() }

// Is matches [ErrMissing] and [ErrFull].
func (e *Error) Is(target error) bool {
	switch target {
	case ErrMissing:
		return errors.Is(e.Cause, fs.ErrNotExist)
	case ErrFull:
		return errors.Is(e.Cause, syscall.ENOSPC) || errors.Is(e.Cause, syscall.EDQUOT)
	}
	return false
}

// Footprint is the most that du counts for a file of this size: whole blocks,
// and one more for the host's own extent map.
func Footprint(f Folder, size int64) int64 {
	block := f.BlockSize()
	return (size+block-1)/block*block + block
}

// ReadFile returns a file's first bytes, up to limit.
func ReadFile(f Folder, name string, limit int64) ([]byte, error) {
	file, err := f.Open(name)
	if err != nil {
		return nil, err
	}
	size, err := file.Size()
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	data := make([]byte, min(size, limit))
	_, err = file.ReadAt(data, 0)
	return data, errors.Join(err, file.Close())
}

// TempSuffix marks a file that is not complete yet.
const TempSuffix = ".new"

// WriteFile replaces a file atomically and durably.
func WriteFile(f Folder, name string, data []byte) error {
	temp := name + TempSuffix
	if err := RemoveIfThere(f, temp); err != nil {
		return err
	}
	file, err := f.Create(temp)
	if err != nil {
		return err
	}
	if _, err = file.WriteAt(data, 0); err == nil {
		err = file.Sync()
	}
	if err = errors.Join(err, file.Close()); err != nil {
		return errors.Join(err, f.Remove(temp))
	}
	if err := f.Rename(temp, name); err != nil {
		return err
	}
	return f.SyncDir(path.Dir(name))
}

// RemoveIfThere removes a file that may not exist.
func RemoveIfThere(f Folder, name string) error {
	if err := f.Remove(name); !errors.Is(err, ErrMissing) {
		return err
	}
	return nil
}
