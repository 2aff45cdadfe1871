package soak

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
)

// files changes a folder of ordinary files, and keeps what each must hold.
type files struct {
	all     []*file
	largest int
}

// file's contents are nil while it does not exist.
type file struct {
	name    string
	content []byte
	// doubt is a change that failed, and so may have happened in part. The file is left alone until the next check.
	doubt *change
}

type change struct {
	content []byte
	atomic  bool
}

func newFiles(folder string, count, largest int) *files {
	f := &files{largest: largest}
	for i := range count {
		f.all = append(f.all, &file{name: fmt.Sprint(folder, "/", i)})
	}
	return f
}

func (f *files) step(p place) error {
	one := f.all[p.IntN(len(f.all))]
	path, choice := p.Path(one.name), p.IntN(100)
	switch {
	case one.doubt != nil:
		return errUnfinished
	case one.content == nil || choice < 15:
		content := p.noise(p.IntN(f.largest))
		if p.IntN(3) == 0 { // which compresses
			content = bytes.Repeat(content[:len(content)/100], 100)
		}
		if err := os.WriteFile(path+".new", content, 0o644); err != nil {
			return err
		}
		return one.apply(change{append([]byte{}, content...), true}, os.Rename(path+".new", path))
	case choice < 45:
		piece, offset := p.noise(1+p.IntN(f.largest/8)), p.IntN(min(len(one.content)+f.largest/16, f.largest))
		content := resized(one.content, max(len(one.content), offset+len(piece)))
		copy(content[offset:], piece)
		return one.apply(change{content, false}, writeAt(path, piece, offset, p.IntN(8) == 0))
	case choice < 50:
		size := p.IntN(f.largest)
		return one.apply(change{resized(one.content, size), true}, os.Truncate(path, int64(size)))
	case choice < 54:
		return one.apply(change{nil, true}, os.Remove(path))
	case choice < 56:
		return p.run([]string{"evict", "warm"}[p.IntN(2)], path)
	}
	return one.check(p)
}

func resized(content []byte, size int) []byte {
	other := make([]byte, size)
	copy(other, content)
	return other
}

func writeAt(path string, piece []byte, offset int, sync bool) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE, 0o644)
	if err != nil {
		return err
	}
	if _, err = file.WriteAt(piece, int64(offset)); err == nil && sync {
		err = file.Sync()
	}
	return errors.Join(err, file.Close())
}

func (f *file) apply(c change, err error) error {
	if err == nil {
		f.content = c.content
	} else {
		f.doubt = &c
	}
	return err
}

func (f *files) check(p place) error {
	for _, one := range f.all {
		if err := one.check(p); err != nil {
			return err
		}
	}
	return nil
}

func (f *file) check(p place) error {
	got, err := os.ReadFile(p.Path(f.name))
	if errors.Is(err, fs.ErrNotExist) {
		got = nil
	} else if err != nil {
		return err
	}
	if f.doubt != nil && f.doubt.mayGive(got, f.content) {
		f.content = got
	}
	if f.doubt = nil; (got == nil) != (f.content == nil) {
		return fmt.Errorf("WRONG: %s exists: got %t, want %t", f.name, got != nil, f.content != nil)
	}
	return compare(f.name, got, f.content)
}

// mayGive allows each byte to be old or new, but no new length without its data.
func (c *change) mayGive(got, old []byte) bool {
	if c.atomic || got == nil {
		return (got == nil) == (c.content == nil) && slices.Equal(got, c.content)
	}
	if len(got) < len(old) || len(got) > len(c.content) {
		return false
	}
	for i, b := range got {
		if b != c.content[i] && (i >= len(old) || b != old[i]) {
			return false
		}
	}
	return true
}
