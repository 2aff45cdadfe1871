package harness

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/sha256"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
)

// Sizes in bytes.
const (
	KiB = 1 << 10
	MiB = 1 << 20
	GiB = 1 << 30
)

// Random returns incompressible bytes, always the same for one seed.
func Random(seed string, size int) []byte {
	data := make([]byte, size)
	key := sha256.Sum256([]byte(seed))
	block, _ := aes.NewCipher(key[:16]) // the length is valid
	// In assembly, which the race detector does not slow down.
	cipher.NewCTR(block, key[16:]).XORKeyStream(data, data)
	return data
}

// Write writes and closes a file.
func Write(t testing.TB, path string, data []byte) {
	t.Helper()
	Check(t, os.WriteFile(path, data, 0o644))
}

// Read returns a file's content.
func Read(t testing.TB, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	Check(t, err)
	return data
}

// Open opens a file, until the test ends at the latest.
func Open(t testing.TB, path string, flags int) *os.File {
	t.Helper()
	file, err := os.OpenFile(path, flags, 0o644)
	Check(t, err)
	t.Cleanup(func() { _ = file.Close() }) // a test that cares has closed it
	return file
}

// WriteAt writes into an open file.
func WriteAt(t testing.TB, file *os.File, data []byte, offset int64) {
	t.Helper()
	_, err := file.WriteAt(data, offset)
	Check(t, err)
}

// WantContent fails the test unless a file holds exactly this.
func WantContent(t testing.TB, path string, want []byte) {
	t.Helper()
	if got := Read(t, path); !bytes.Equal(got, want) {
		same := 0
		for same < min(len(got), len(want)) && got[same] == want[same] {
			same++
		}
		t.Errorf("%q: got %d bytes, want %d; they differ from byte %d", path, len(got), len(want), same)
	}
}

// Stat is lstat, past the kernel's cache.
func Stat(t testing.TB, path string) (stat unix.Statx_t) {
	t.Helper()
	if err := unix.Statx(unix.AT_FDCWD, path, unix.AT_SYMLINK_NOFOLLOW|unix.AT_STATX_FORCE_SYNC, unix.STATX_BASIC_STATS, &stat); err != nil {
		t.Fatalf("stat %q: %v", path, err)
	}
	return stat
}

// Names lists a folder, sorted.
func Names(t testing.TB, dir string) (names []string) {
	t.Helper()
	entries, err := os.ReadDir(dir)
	Check(t, err)
	for _, entry := range entries {
		names = append(names, entry.Name())
	}
	return names
}

// Xattr returns an extended attribute.
func Xattr(path, name string) (string, error) {
	value := make([]byte, 64*KiB)
	n, err := unix.Lgetxattr(path, name, value)
	return string(value[:max(n, 0)]), err
}

// WantXattr fails the test unless an extended attribute has this value.
func WantXattr(t testing.TB, path, name, want string) {
	t.Helper()
	got, err := Xattr(path, name)
	Check(t, err)
	Equal(t, name+" of "+filepath.Base(path), got, want)
}

// Put writes a file of noise that its name decides.
func (m *Mount) Put(name string, size int) error {
	return os.WriteFile(m.Path(name), Random(name, size), 0o644)
}

// WantPut fails the test unless these files hold what [Mount.Put] wrote.
func (m *Mount) WantPut(size int, names ...string) {
	m.T.Helper()
	for _, name := range names {
		WantContent(m.T, m.Path(name), Random(name, size))
	}
}

// Snapshot describes all below a folder, by relative path: types, modes, link counts, content and the attribute user.note.
func Snapshot(t testing.TB, dir string) map[string]string {
	t.Helper()
	found := map[string]string{}
	Check(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || path == dir {
			return err
		}
		var content []byte
		if entry.Type().IsRegular() {
			content = Read(t, path)
		}
		stat := Stat(t, path)
		if entry.IsDir() { // filesystems differ in these
			stat.Nlink, stat.Size = 0, 0
		}
		target, _ := os.Readlink(path) // most have neither
		note, _ := Xattr(path, "user.note")
		found[path[len(dir)+1:]] = fmt.Sprintf("mode %o, %d links, %d bytes, sum %x, target %q, note %q",
			stat.Mode, stat.Nlink, stat.Size, sha256.Sum256(content), target, note)
		return nil
	}))
	return found
}

// WantSnapshot ends the test unless a folder matches a [Snapshot].
func WantSnapshot(t testing.TB, dir string, want map[string]string) {
	t.Helper()
	got := Snapshot(t, dir)
	all := maps.Clone(got)
	maps.Copy(all, want)
	for name := range all {
		Equal(t, name, got[name], want[name])
	}
	if !maps.Equal(got, want) {
		t.FailNow()
	}
}
