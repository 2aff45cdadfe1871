package test

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	h "github.com/larderfs/larder/test/internal/harness"
)

var (
	seed  = flag.Uint64("seed", 1, "the seed of the random tests")
	steps = flag.Int("steps", 2500, "how many operations the model test runs")
)

// An operation runs below either root, and returns what it saw.
type operation struct {
	name string
	run  func(root string) (string, error)
}

func change(name string, run func(root string) error) operation {
	return operation{name, func(root string) (string, error) { return "", run(root) }}
}

func onFile(path string, flags int, use func(*os.File) error) error {
	file, err := os.OpenFile(path, flags, 0o644)
	if err != nil {
		return err
	}
	return cmp.Or(use(file), file.Close())
}

// Few names, so that operations meet.
func randomPath(r *rand.Rand) string {
	return []string{"", "", "", "/a", "/b", "/a/b"}[r.IntN(6)] + "/" + string(rune('a'+r.IntN(6)))
}

func randomOperation(r *rand.Rand) operation {
	path, other := randomPath(r), randomPath(r)
	// Near the edges of chunks.
	offset := max(0, r.Int64N(3)*h.MiB+r.Int64N(200*h.KiB)-100*h.KiB)
	data := h.Random(fmt.Sprint(r.IntN(500)), 1+r.IntN(1<<(10+r.IntN(10))))
	where := fmt.Sprintf(" %s at %d, %d bytes", path, offset, len(data))
	switch r.IntN(20) {
	case 0, 1:
		return change("replace"+where, func(root string) error { return os.WriteFile(root+path, data, 0o644) })
	case 2, 3, 4, 5, 6:
		return change("write"+where, func(root string) error { return writeInPlace(root+path, data, int(offset)) })
	case 7:
		return change("append"+where, func(root string) error {
			return onFile(root+path, os.O_WRONLY|os.O_APPEND, func(f *os.File) error { _, err := f.Write(data); return err })
		})
	case 8:
		return change("truncate"+where, func(root string) error { return os.Truncate(root+path, offset) })
	case 9:
		mode := []uint32{0, unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_KEEP_SIZE}[r.IntN(2)]
		return change(fmt.Sprint("fallocate ", mode, where), func(root string) error {
			return onFile(root+path, os.O_WRONLY, func(f *os.File) error { return unix.Fallocate(int(f.Fd()), mode, offset, int64(len(data))) })
		})
	case 10:
		return change("mkdir "+path, func(root string) error { return os.Mkdir(root+path, 0o755) })
	case 11, 12:
		return change("remove "+path, func(root string) error { return os.Remove(root + path) })
	case 13, 14:
		flags := []uint{0, unix.RENAME_NOREPLACE, unix.RENAME_EXCHANGE}[r.IntN(3)]
		return change(fmt.Sprint("rename ", flags, " ", path, " ", other), func(root string) error { return rename(root+path, root+other, flags) })
	case 15:
		if r.IntN(3) == 0 {
			return change("symlink "+path, func(root string) error { return os.Symlink(filepath.Base(other), root+path) })
		}
		return change("link "+path+" "+other, func(root string) error { return os.Link(root+path, root+other) })
	case 16:
		mode := fs.FileMode(0o700 | r.IntN(0o100))
		return change("chmod "+path, func(root string) error { return os.Chmod(root+path, mode) })
	case 17:
		return change("setxattr "+path, func(root string) error { return unix.Setxattr(root+path, "user.note", data[:min(len(data), 40)], 0) })
	}
	return operation{"read " + path, func(root string) (string, error) {
		err := onFile(root+path, os.O_RDONLY, func(f *os.File) error { return unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED) })
		content, readErr := os.ReadFile(root + path)
		return fmt.Sprintf("%x", sha256.Sum256(content)), cmp.Or(err, readErr)
	}}
}

func (o operation) outcome(root string) string {
	saw, err := o.run(root)
	if errno, ok := errors.AsType[unix.Errno](err); ok {
		return errno.Error()
	}
	return fmt.Sprint(saw, " ", err)
}

// largestFile also returns the room that all files take.
func largestFile(t *testing.T, root string) (largest string, total uint64) {
	var most uint64
	h.Check(t, filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			size := 512 * h.Stat(t, path).Blocks
			if total += size; size > most {
				largest, most = path[len(root):], size
			}
		}
		return err
	}))
	return largest, total
}

// Many times the limit is written, but what is live always fits, so ENOSPC is a difference too.
func TestBehavesLikeAPlainFolder(t *testing.T) {
	m := h.Start(t, "--max-size", "8MiB", "--memory", "8MiB")
	m.WatchLimit(8 * h.MiB)
	plain, mounted := m.Home+"/plain", m.Path("tree")
	m.Shell("mkdir -p plain/a/b plain/b mnt/tree/a/b mnt/tree/b")
	random := rand.New(rand.NewPCG(*seed, 0))
	for step := 1; step <= *steps; step++ {
		op := randomOperation(random)
		if largest, total := largestFile(t, plain); total > 3*h.MiB {
			op = change("make room: "+largest, func(root string) error { return os.Remove(root + largest) })
		}
		if got, want := op.outcome(mounted), op.outcome(plain); got != want {
			t.Fatalf("-seed %d, step %d, %s: got %q, want %q", *seed, step, op.name, got, want)
		}
		switch step % 1000 {
		case 0:
			m.Remount()
		case 500:
			m.Kill()
			m.Start()
		}
		if step%250 == 0 {
			h.WantSnapshot(t, mounted, h.Snapshot(t, plain))
		}
	}
}
