package cache

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"sync"
	"syscall"

	"github.com/larderfs/larder/cache/tree"
)

// Range is the bytes of an object from Start up to End.
type Range = tree.Range

// PartialInfo describes an unfinished object: its name as Path, its Size, and how many bytes are Written.
type PartialInfo = tree.PartialFile

// PartialObject is the one writer of an unfinished object, which a mount shows under partial/.
// The object is never evicted, and outlasts the process. Parts that were not written read as zeros.
//
// ReadAt, WriteAt and Append are safe for concurrent use. End with Finish, Abandon or Close.
type PartialObject struct {
	store *Store
	name  string
	parts []string
	ino   tree.Ino
	file  *tree.File
	// closed is guarded by the store's partialNames.
	closed bool

	mu     sync.Mutex
	offset int64
	// end follows the last byte that was written, or is being appended.
	end int64
}

// Reserve starts an unfinished object of a size, and sets room aside for the first write of each
// byte: [ErrFull] comes now, not halfway. With a remote the object may be larger than the store.
//
// A whole object of that name becomes unfinished, and keeps its content and at least its size.
// If there is an unfinished one, the error is [ErrBusy] while it has a writer, and
// otherwise [fs.ErrExist]: [Store.Resume] takes it up.
func (s *Store) Reserve(name string, size int64) (*PartialObject, error) {
	p, err := s.reserve(name, size)
	return p, failed("reserve", name, err)
}

func (s *Store) reserve(name string, size int64) (*PartialObject, error) {
	parts, err := split(name)
	if err != nil {
		return nil, err
	}
	if size < 0 {
		return nil, fmt.Errorf("%w: the size is negative", fs.ErrInvalid)
	}
	s.partialNames.Lock()
	defer s.partialNames.Unlock()
	if p, err := s.resume(name); err == nil {
		p.file.Release()
		return nil, fmt.Errorf("%w as a partial; Resume takes it up", fs.ErrExist)
	} else if !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	defer s.prune(tree.Partial, parts) // after a failure, the folders are empty
	folders, err := s.folders(tree.Partial, parts[:len(parts)-1], true)
	if err != nil {
		return nil, err
	}
	p := &PartialObject{store: s, name: name, parts: parts}
	folder := folders[len(folders)-1]
	if err = p.reopenWhole(folder, size); errors.Is(err, syscall.ENOENT) || errors.Is(err, syscall.ESTALE) {
		err = p.create(folder, size)
	}
	if err != nil {
		return nil, err
	}
	return p, nil
}

func (p *PartialObject) baseName() string { return p.parts[len(p.parts)-1] }

// create names the file last, so that a failure or a crash leaves nothing.
func (p *PartialObject) create(folder tree.Ino, size int64) error {
	t := p.store.tree
	file, attr, err := t.Create(context.Background(), folder, "", owned(0o644))
	if err != nil {
		return err
	}
	if err = file.Allocate(0, size, false); err == nil {
		_, err = t.Link(context.Background(), attr.Ino, folder, p.baseName(), false)
	}
	if p.file, p.ino = file, attr.Ino; err != nil {
		file.Release()
	}
	return err
}

// reopenWhole moves a whole object into a folder. If there is no room, the object stays whole.
func (p *PartialObject) reopenWhole(folder tree.Ino, size int64) error {
	t, base := p.store.tree, p.baseName()
	homes, err := p.store.folders(tree.Root, p.parts[:len(p.parts)-1], false)
	if err != nil {
		return err
	}
	home := homes[len(homes)-1]
	attr, err := t.Lookup(home, base)
	if err != nil {
		return err
	}
	whole, err := t.Open(attr.Ino) // refuses what is no regular file
	if err != nil {
		return err
	}
	defer whole.Release()
	if err := t.Rename(home, base, folder, base, tree.NoReplace); err != nil {
		return err
	}
	if err = p.open(); err == nil {
		if err = p.file.Allocate(0, size, false); err != nil {
			p.file.Release()
		}
	}
	if err != nil {
		return errors.Join(err, p.moveOut(tree.NoReplace))
	}
	p.store.prune(tree.Root, p.parts)
	return nil
}

// Resume takes up an unfinished object that was closed, or left by a crash.
// [PartialObject.Missing] tells what is left to write. While it has a writer, the error is [ErrBusy].
func (s *Store) Resume(name string) (*PartialObject, error) {
	s.partialNames.Lock()
	defer s.partialNames.Unlock()
	p, err := s.resume(name)
	return p, failed("resume", name, err)
}

func (s *Store) resume(name string) (*PartialObject, error) {
	parts, err := split(name)
	if err != nil {
		return nil, err
	}
	p := &PartialObject{store: s, name: name, parts: parts}
	if err := p.open(); err != nil {
		return nil, err
	}
	return p, nil
}

func (p *PartialObject) open() error {
	t := p.store.tree
	folder, err := p.folder()
	if err != nil {
		return err
	}
	attr, err := t.Lookup(folder, p.baseName())
	if err != nil {
		return err
	}
	if p.file, err = t.OpenWriter(attr.Ino); err != nil {
		return err
	}
	p.ino = attr.Ino
	if err = p.findEnd(); err != nil {
		p.file.Release()
	}
	return err
}

func (p *PartialObject) folder() (tree.Ino, error) {
	folders, err := p.store.folders(tree.Partial, p.parts[:len(p.parts)-1], false)
	if err != nil {
		return 0, err
	}
	return folders[len(folders)-1], nil
}

func (p *PartialObject) findEnd() error {
	attr, err := p.store.tree.Stat(p.ino)
	if err != nil {
		return err
	}
	gaps, err := p.file.Missing()
	if p.end = attr.Size; len(gaps) > 0 && gaps[len(gaps)-1].End == attr.Size {
		p.end = gaps[len(gaps)-1].Start
	}
	return err
}

// Partials lists the unfinished objects that [Store.Reserve] or a mount made.
func (s *Store) Partials() ([]PartialInfo, error) { return s.tree.Partials(math.MaxInt) }

// Finish makes the object whole, in place of any other of its name, and closes it. Parts that were never
// written stay zeros. If it fails, the object stays unfinished, for [Store.Resume].
func (p *PartialObject) Finish() error {
	return p.closeThen("finish", func() error { return p.moveOut(tree.Replace) })
}

func (p *PartialObject) moveOut(mode tree.RenameMode) error {
	folder, err := p.folder()
	if err != nil {
		return err
	}
	return p.store.inFolder(p.parts, func(home tree.Ino) error {
		return p.store.tree.Rename(folder, p.baseName(), home, p.baseName(), mode)
	})
}

// Abandon deletes the object, also one that was whole before [Store.Reserve].
// After Finish or Close it does nothing, so it can be deferred.
func (p *PartialObject) Abandon() error {
	p.store.partialNames.Lock()
	defer p.store.partialNames.Unlock()
	if p.closed {
		return nil
	}
	p.closed = true
	defer p.file.Release()
	folder, err := p.folder()
	if err == nil {
		err = p.store.tree.Unlink(folder, p.baseName())
	}
	p.store.prune(tree.Partial, p.parts)
	return p.failed("abandon", err)
}

// Close leaves the object unfinished, for [Store.Resume]. What was written survives the process.
func (p *PartialObject) Close() error { return p.closeThen("close", func() error { return nil }) }

func (p *PartialObject) closeThen(op string, step func() error) error {
	p.store.partialNames.Lock()
	defer p.store.partialNames.Unlock()
	p.closed = true
	err := p.file.Close()
	if err == nil {
		err = step()
		p.store.prune(tree.Partial, p.parts)
	}
	return p.failed(op, err)
}

func (p *PartialObject) failed(op string, err error) error {
	switch {
	case err == io.EOF: //nolint:errorlint // only the bare one means the end
		return io.EOF
	case errors.Is(err, syscall.EBADF):
		err = fs.ErrClosed
	case errors.Is(err, syscall.EINVAL):
		err = fs.ErrInvalid
	}
	return failed(op, p.name, err)
}
