package cache

import (
	"io"
	"io/fs"

	"github.com/larderfs/larder/cache/tree"
)

// ReadAt implements [io.ReaderAt].
func (p *PartialObject) ReadAt(dst []byte, offset int64) (int, error) {
	n, err := p.file.ReadAt(dst, offset)
	return n, p.failed("read", err)
}

// WriteAt implements [io.WriterAt]. Past the size it makes the object longer.
func (p *PartialObject) WriteAt(data []byte, offset int64) (int, error) {
	n, err := p.file.WriteAt(data, offset)
	p.mu.Lock()
	defer p.mu.Unlock()
	p.noteWritten(offset, n)
	return n, p.failed("write", err)
}

// noteWritten needs mu.
func (p *PartialObject) noteWritten(offset int64, length int) {
	if length > 0 {
		p.end = max(p.end, offset+int64(length))
	}
}

// Append writes after the last byte that was written, whatever room is reserved beyond it.
func (p *PartialObject) Append(data []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	n, err := p.file.WriteAt(data, p.end)
	p.noteWritten(p.end, n)
	return n, p.failed("append", err)
}

// Read implements [io.Reader]. It shares its position, at first 0, with Write and Seek.
func (p *PartialObject) Read(dst []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	n, err := p.ReadAt(dst, p.offset)
	p.offset += int64(n)
	return n, err
}

// Write implements [io.Writer].
func (p *PartialObject) Write(data []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	n, err := p.file.WriteAt(data, p.offset)
	p.noteWritten(p.offset, n)
	p.offset += int64(n)
	return n, p.failed("write", err)
}

// Seek implements [io.Seeker]. The end is the object's size.
func (p *PartialObject) Seek(offset int64, whence int) (int64, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch whence {
	case io.SeekStart:
	case io.SeekCurrent:
		offset += p.offset
	case io.SeekEnd:
		size, err := p.Size()
		if err != nil {
			return 0, err
		}
		offset += size
	default:
		offset = -1
	}
	if offset < 0 {
		return 0, p.failed("seek", fs.ErrInvalid)
	}
	p.offset = offset
	return offset, nil
}

// Size is the object's length, written or not.
func (p *PartialObject) Size() (int64, error) {
	attr, err := p.store.tree.Stat(p.ino)
	return attr.Size, p.failed("stat", err)
}

// Truncate sets the size. What it adds is reserved.
func (p *PartialObject) Truncate(size int64) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	err := p.file.Flush()
	if err == nil {
		_, err = p.store.tree.SetAttr(p.ino, tree.Change{Size: &size, Through: p.file})
	}
	if err == nil {
		err = p.findEnd()
	}
	return p.failed("truncate", err)
}

// Missing lists the parts that were never written, as [tree.File.Missing] does.
func (p *PartialObject) Missing() ([]Range, error) {
	gaps, err := p.file.Missing()
	return gaps, p.failed("read", err)
}

// Flush makes all that was written survive the process. That also happens by itself within seconds.
func (p *PartialObject) Flush() error { return p.failed("flush", p.file.Flush()) }

// Sync makes all that was written survive a power cut.
func (p *PartialObject) Sync() error { return p.failed("sync", p.file.Sync()) }
