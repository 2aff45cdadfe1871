package cache

import (
	"errors"
	"io"
	"io/fs"
	"path"
	"syscall"

	"github.com/larderfs/larder/cache/tree"
)

// Reader streams an object. It keeps showing the version that was opened,
// even if that is replaced or deleted, and keeps it from being evicted.
// [Store.Reserve] makes no new version: a Reader sees what is then written.
type Reader struct {
	name    string
	info    fileInfo
	file    *tree.File
	section *io.SectionReader
}

// Open starts reading an object. That counts as a use of it.
func (s *Store) Open(name string) (*Reader, error) { return s.open(tree.Root, name) }

// OpenPartial starts reading an object that [Store.Reserve] left unfinished, up to the size that
// it has now. It sees what the writer writes meanwhile, and zeros for the rest.
func (s *Store) OpenPartial(name string) (*Reader, error) { return s.open(tree.Partial, name) }

func (s *Store) open(top tree.Ino, name string) (*Reader, error) {
	for {
		attr, err := s.resolve(top, name, true)
		if err != nil {
			return nil, failed("open", name, err)
		}
		file, err := s.tree.Open(attr.Ino)
		if errors.Is(err, syscall.ESTALE) { // replaced since the lookup
			continue
		} else if err != nil {
			return nil, failed("open", name, err)
		}
		return &Reader{name, fileInfo{path.Base(name), attr}, file, io.NewSectionReader(file, 0, attr.Size)}, nil
	}
}

// Read implements [io.Reader].
func (r *Reader) Read(p []byte) (int, error) { return r.result(r.section.Read(p)) }

// ReadAt implements [io.ReaderAt], and is safe for concurrent use.
func (r *Reader) ReadAt(p []byte, offset int64) (int, error) {
	if offset < 0 {
		return 0, failed("read", r.name, fs.ErrInvalid)
	}
	return r.result(r.section.ReadAt(p, offset))
}

func (r *Reader) result(n int, err error) (int, error) {
	switch {
	case err == io.EOF: //nolint:errorlint // only the bare one means the end
		return n, io.EOF
	case errors.Is(err, syscall.EBADF):
		err = fs.ErrClosed
	}
	return n, failed("read", r.name, err)
}

// Seek implements [io.Seeker].
func (r *Reader) Seek(offset int64, whence int) (int64, error) { return r.section.Seek(offset, whence) }

// Stat describes the object.
func (r *Reader) Stat() (fs.FileInfo, error) { return r.info, nil }

// Close ends reading.
func (r *Reader) Close() error {
	r.file.Release()
	return nil
}
