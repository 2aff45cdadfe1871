package tree

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/larderfs/larder/cache/internal/disk/disktest"
)

// operation is one atomic change, done both to a tree and to a plain folder.
type operation struct {
	name   string
	onTree func(*Tree) error
	onDisk func(root string) error
	// grows says that a full cache may refuse it.
	grows bool
}

type workload struct {
	*rand.Rand
	plain string
	// span bounds offsets in files.
	span int64
}

func newWorkload(t *testing.T, seed uint64, span int64) *workload {
	return &workload{rand.New(rand.NewPCG(seed, 0)), disktest.TempDir(t), span}
}

func (w *workload) path() string {
	return path.Join([]string{".", ".", ".", "d", "d", "e", "d/e"}[w.IntN(7)], []string{"a", "a", "b", "b", "c", "d", "e"}[w.IntN(7)])
}

// file prefers the path of a regular file.
func (w *workload) file() (name string) {
	for range 20 {
		name = w.path()
		if info, err := os.Lstat(filepath.Join(w.plain, name)); err == nil && info.Mode().IsRegular() {
			break
		}
	}
	return name
}

// extent returns a range within one slot, which a tree changes atomically.
func (w *workload) extent() (offset, length int64) {
	offset = w.Int64N(w.span)
	if w.IntN(3) == 0 {
		offset -= offset % slotSize
	}
	length = 1 + w.Int64N([]int64{100, 20 * kib, 200 * kib, 3 * mib}[w.IntN(4)])
	return offset, min(length, slotSize-offset%slotSize)
}

func (w *workload) data(length int64) []byte {
	switch w.IntN(4) {
	case 0:
		return bytes.Repeat(noise(w.Uint64(), 50), int(length/50+1))[:length]
	case 1:
		return noise(w.Uint64N(2), int(length)) // likely to be stored already
	}
	return noise(w.Uint64(), int(length))
}

func onFile(label, name string, onTree func(*File) error, onDisk func(*os.File) error) operation {
	return operation{
		name: label + " " + name, grows: true,
		onTree: func(t *Tree) error {
			f, err := t.openPath(name)
			if err != nil {
				return err
			}
			return errors.Join(onTree(f), f.Close())
		},
		onDisk: func(root string) error {
			f, err := os.OpenFile(filepath.Join(root, name), os.O_RDWR, 0)
			if err != nil {
				return err
			}
			return errors.Join(onDisk(f), f.Close())
		},
	}
}

func writeOp(name string, data []byte, offset int64) operation {
	return onFile(fmt.Sprintf("write %d at %d to", len(data), offset), name,
		func(f *File) error { return second(f.WriteAt(data, offset)) },
		func(f *os.File) error { return second(f.WriteAt(data, offset)) })
}

func (w *workload) changeContent() operation {
	name := w.file()
	offset, length := w.extent()
	switch w.IntN(10) {
	case 0, 1:
		offset *= w.Int64N(2)
		op := onFile(fmt.Sprint("truncate to ", offset), name,
			func(f *File) error { return second(f.shared.tree.SetAttr(f.shared.ino, Change{Size: &offset})) },
			func(f *os.File) error { return f.Truncate(offset) })
		op.grows = offset > 0
		return op
	case 2:
		return onFile(fmt.Sprint("punch ", offset, length), name, func(f *File) error { return f.PunchHole(offset, length) },
			func(f *os.File) error { return hostPunch(f, offset, length) })
	case 3:
		return onFile(fmt.Sprint("allocate ", offset, length), name, func(f *File) error { return f.Allocate(offset, length, false) },
			func(f *os.File) error { return hostAllocate(f, offset, length) })
	}
	return writeOp(name, w.data(length), offset)
}

func (w *workload) changeNames() operation {
	name, other := w.path(), w.path()
	at := func(label string, grows bool, onTree func(*Tree, Ino, string) error, onDisk func(path, other string) error) operation {
		return operation{
			name: fmt.Sprint(label, " ", name, " ", other), grows: grows,
			onTree: func(t *Tree) error {
				return t.at(name, func(folder Ino, last string) error { return onTree(t, folder, last) })
			},
			onDisk: func(root string) error { return onDisk(filepath.Join(root, name), filepath.Join(root, other)) },
		}
	}
	switch w.IntN(12) {
	case 0, 1:
		return at("mkdir", true, func(t *Tree, _ Ino, _ string) error { return t.mkdir(name) },
			func(p, _ string) error { return os.Mkdir(p, 0o755) })
	case 2:
		return at("rmdir", false, (*Tree).Rmdir, func(p, _ string) error { return unix.Rmdir(p) })
	case 3:
		return at("unlink", false, (*Tree).Unlink, func(p, _ string) error { return unix.Unlink(p) })
	case 4:
		other = w.file()
		return at("link", true, func(t *Tree, folder Ino, last string) error {
			attr, err := t.lookupPath(other)
			if err != nil {
				return err
			}
			return second(t.Link(t.ctx, attr.Ino, folder, last, false))
		}, func(p, other string) error { return os.Link(other, p) })
	case 5, 6, 7:
		mode := RenameMode(w.IntN(3))
		return at(fmt.Sprint("rename", mode), true, func(t *Tree, folder Ino, last string) error {
			return t.at(other, func(to Ino, toName string) error { return t.Rename(folder, last, to, toName, mode) })
		}, func(p, other string) error { return hostRename(p, other, mode) })
	case 8:
		mode := 0o700 | w.Uint32N(0o100)
		return at("chmod", true, func(t *Tree, folder Ino, last string) error {
			attr, err := t.Lookup(folder, last)
			if err != nil {
				return err
			}
			return second(t.SetAttr(attr.Ino, Change{Mode: &mode}))
		}, func(p, _ string) error { return unix.Chmod(p, mode) })
	}
	return at("create", true, func(t *Tree, _ Ino, _ string) error { return t.put(name, nil) },
		func(p, _ string) error { return unix.Mknod(p, syscall.S_IFREG|0o644, 0) })
}

func (w *workload) next() operation {
	if w.IntN(2) == 0 {
		return w.changeNames()
	}
	return w.changeContent()
}

// agree checks that an operation fails on a plain folder exactly when it failed on a tree.
func (w *workload) agree(t *testing.T, op operation, treeErr error) {
	t.Helper()
	if op.grows && errors.Is(treeErr, syscall.ENOSPC) {
		return
	}
	// Where several errors apply, POSIX allows any of them.
	_, everyday := errors.AsType[syscall.Errno](treeErr)
	if diskErr := op.onDisk(w.plain); (treeErr == nil) != (diskErr == nil) || (treeErr != nil && !everyday) {
		t.Fatalf("%s: the tree says %v, a plain folder %v", op.name, treeErr, diskErr)
	}
}

func describe(name string, mode, links uint32, content []byte) string {
	if mode&syscall.S_IFMT == syscall.S_IFDIR {
		links = 0 // hosts differ
	}
	// The host's umask may have cleared the write bits.
	return fmt.Sprintf("%s %o %d %d %x", name, mode&^0o022, links, len(content), crc32.ChecksumIEEE(content))
}

func (w *workload) snapshot(t *testing.T) string {
	t.Helper()
	var lines []string
	must(t, filepath.WalkDir(w.plain, func(p string, e os.DirEntry, err error) error {
		if err != nil || p == w.plain {
			return err
		}
		var content []byte
		if !e.IsDir() {
			content, err = os.ReadFile(p)
		}
		var stat unix.Stat_t
		err = errors.Join(err, unix.Lstat(p, &stat))
		lines = append(lines, describe(p[len(w.plain)+1:], uint32(stat.Mode), uint32(stat.Nlink), content)) //nolint:unconvert // narrower on macOS
		return err
	}))
	slices.Sort(lines)
	return strings.Join(lines, "\n")
}

func (t *Tree) snapshot() (string, error) {
	lines, err := t.describeAll(Root, "")
	slices.Sort(lines)
	return strings.Join(lines, "\n"), err
}

func (t *Tree) describeAll(folder Ino, prefix string) (lines []string, err error) {
	entries, err := t.entries(folder)
	for _, e := range entries {
		if err != nil || e.Ino < FirstIno {
			continue
		}
		var content []byte
		var below []string
		if e.Type == syscall.S_IFDIR {
			below, err = t.describeAll(e.Ino, prefix+e.Name+"/")
		} else {
			content, err = t.content(e.Attr)
		}
		lines = append(append(lines, below...), describe(prefix+e.Name, e.Attr.Mode, e.Attr.Links, content))
	}
	return lines, err
}
