package fetch

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/larderfs/larder/internal/detach"
	"github.com/larderfs/larder/internal/web"
)

const (
	maxFolderWorkers = 32
	listBatch        = 512
	// clockTick is the longest that two writes can share one time stamp, on a local disk.
	clockTick = 10 * time.Millisecond
)

var errFolderStalled = fmt.Errorf("%w: the source's folder hangs", web.ErrStalled)

// folder is the backend for a folder, which may be on a drive that hangs or comes and goes.
type folder struct {
	path     string
	patience time.Duration
	workers  detach.Workers
}

func newFolder(path string, patience time.Duration) *folder {
	return &folder{path: path, patience: patience, workers: make(detach.Workers, maxFolderWorkers)}
}

func (f *folder) close() {}

func patiently[T any](ctx context.Context, f *folder, work func() (T, error)) (T, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, f.patience, errFolderStalled)
	defer cancel()
	value, err := detach.Do(ctx, f.workers, work)
	if err != nil && ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	return value, err
}

func (f *folder) stat(ctx context.Context, name string) (Object, error) { return f.probe(ctx, name) }

func (f *folder) probe(ctx context.Context, name string) (Object, error) {
	return patiently(ctx, f, func() (Object, error) {
		w, err := f.walkTo(name)
		if err != nil {
			return Object{}, err
		}
		return w.describe("")
	})
}

func folderObject(name string, info fs.FileInfo) (Object, error) {
	stat, ok := info.Sys().(*syscall.Stat_t)
	if ok && info.IsDir() {
		return Object{Name: name, Folder: true, Modified: info.ModTime(), Version: fmt.Sprintf("%x %x", stat.Dev, stat.Ino)}, nil
	}
	if !ok || !info.Mode().IsRegular() {
		return Object{}, ErrNotFound
	}
	changed := changeTime(stat)
	if age := time.Since(changed); age >= 0 && age < clockTick {
		time.Sleep(clockTick - age) // so that any write after a read has another stamp
	}
	// The change time tells of a rewrite that puts the old modification time back.
	version := fmt.Sprintf("%x %x %x", stat.Ino, info.ModTime().UnixNano(), changed.UnixNano())
	return Object{Name: name, Size: info.Size(), Modified: info.ModTime(), Version: version, Exact: true, Ranges: true}, nil
}

func (f *folder) read(ctx context.Context, name string, o Object, offset, length int64) (*Body, error) {
	file, err := patiently(ctx, f, func() (*os.File, error) { // if it is abandoned, the collector closes it
		w, err := f.walkTo(name)
		if err != nil {
			return nil, err
		}
		return w.open()
	})
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(ctx)
	return rangeBody(&fileReader{ctx: ctx, cancel: cancel, folder: f, file: file, object: o, offset: offset}, length), nil
}

// fileReader looks after each read that the file is still the same.
type fileReader struct {
	ctx    context.Context
	cancel context.CancelFunc
	folder *folder
	file   *os.File
	object Object
	offset int64
	// buffer stands in for the caller's, since a read that hangs is abandoned.
	buffer []byte
}

func (r *fileReader) Read(p []byte) (int, error) {
	if r.buffer == nil {
		r.buffer = make([]byte, min(r.object.Size-r.offset, 256<<10))
	}
	buffer, offset := r.buffer[:min(len(p), len(r.buffer))], r.offset
	n, err := patiently(r.ctx, r.folder, func() (int, error) {
		n, readErr := r.file.ReadAt(buffer, offset)
		info, err := r.file.Stat()
		if err != nil {
			return 0, err
		}
		if now, err := folderObject("", info); err != nil || !now.Same(r.object) {
			return 0, ErrChanged
		}
		return n, readErr
	})
	r.offset += int64(n)
	return copy(p, buffer[:n]), err
}

func (r *fileReader) Close() error {
	r.cancel()
	go func() { _ = r.file.Close() }() // it can hang like any other call, and nothing was written
	return nil
}

func (f *folder) list(ctx context.Context, name string, visit func(Object) error) error {
	var w walk
	dir, err := patiently(ctx, f, func() (_ *os.File, err error) {
		if w, err = f.walkTo(name); err != nil {
			return nil, err
		}
		return w.open()
	})
	if err != nil {
		return err
	}
	defer func() { go func() { _ = dir.Close() }() }()
	for {
		batch, err := patiently(ctx, f, func() ([]Object, error) { return w.readBatch(dir) })
		if errors.Is(err, io.EOF) {
			return nil
		}
		for i := 0; err == nil && i < len(batch); i++ {
			err = visit(batch[i])
		}
		if err != nil {
			return err
		}
	}
}

func (w walk) readBatch(dir *os.File) (batch []Object, err error) {
	names, err := dir.Readdirnames(listBatch)
	if err != nil {
		return nil, folderFailure(err)
	}
	for _, name := range names {
		var o Object
		entry, err := w.step(name)
		if err == nil {
			o, err = entry.describe(name)
		}
		switch {
		case err == nil:
			batch = append(batch, o)
		case !errors.Is(err, ErrNotFound):
			return nil, err
		}
	}
	return batch, nil
}

func (w walk) describe(name string) (Object, error) {
	info, err := os.Lstat(w.at)
	if err != nil {
		return Object{}, folderFailure(err)
	}
	return folderObject(name, info)
}

// open goes through [os.Root], so that a link which appears meanwhile does not lead out either.
func (w walk) open() (*os.File, error) {
	root, err := os.OpenRoot(w.root)
	if err != nil {
		return nil, noFolder(err)
	}
	defer root.Close()
	name, err := filepath.Rel(w.root, w.at)
	if err != nil {
		return nil, err
	}
	file, err := root.OpenFile(name, os.O_RDONLY|syscall.O_NONBLOCK, 0) // it may have become a FIFO
	return file, folderFailure(err)
}

func folderFailure(err error) error {
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ENOTDIR), errors.Is(err, syscall.ELOOP):
		return kindError{err, ErrNotFound}
	case errors.Is(err, fs.ErrPermission):
		return kindError{err, ErrDenied}
	}
	return err
}

// noFolder is no definite answer about any file: the drive may come back.
func noFolder(err error) error {
	return fmt.Errorf("cannot open the source's folder: %s; check its path, and that its drive is mounted", err.Error())
}
