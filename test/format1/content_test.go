package format1

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	h "github.com/larderfs/larder/test/internal/harness"
)

// noise is not the harness's, which may change.
func noise(seed string, size int) (data []byte) {
	for n := 0; len(data) < size; n++ {
		sum := sha256.Sum256(fmt.Append(nil, seed, " ", n))
		data = append(data, sum[:]...)
	}
	return data[:size]
}

func text(word string, size int) []byte {
	return bytes.Repeat([]byte(word+"\n"), size/len(word+"\n")+1)[:size]
}

func overlay(data []byte, at int, with []byte) []byte {
	return slices.Concat(data[:at], with, data[at+len(with):])
}

const (
	filmArrived  = 100_000
	conflictCopy = "changes/recipe.conflict-cellar-20261224-194058.txt"
	sparseSize   = 5*h.GiB + h.MiB
)

var (
	film     = text("frame", 300_000)
	roadMap  = text("road", 600_000)
	jam      = append(make([]byte, 4096), "half"...)
	reserved = overlay(make([]byte, 2*h.MiB), 0, []byte("begun"))
)

// node is what a name should show.
type node struct {
	mode     uint16
	uid, gid uint32
	// links is 0 for a folder, or for one name.
	links  uint32
	device [2]uint32
	// content is a symbolic link's target too. A sparse file has islands instead.
	content []byte
	islands map[int64]string
	xattrs  map[string]string
}

func file(content []byte) node { return node{mode: unix.S_IFREG | 0o666, content: content} }
func line(content string) node { return file([]byte(content + "\n")) }
func folder(mode uint16) node  { return node{mode: unix.S_IFDIR | mode} }

// published is the tree that the remote holds. Anyone may read it, so any user can run the tests.
func published() map[string]node {
	islands := map[int64]string{5 * h.GiB: "far"}
	for n := range int64(20) {
		islands[2*n*h.MiB+100] = "island"
	}
	islands[2*h.MiB+100] = "ISLEnd"
	labels := map[string]string{} // over 4 MiB, so their commit has a part
	for n := range 70 {
		labels[fmt.Sprint("user.", n)] = string(text(strconv.Itoa(n), 64*h.KiB))
	}
	linked := node{mode: unix.S_IFREG | 0o666, links: 2, content: []byte("two names\n")}
	return map[string]node{
		"kinds":             folder(0o755),
		"kinds/empty":       {mode: unix.S_IFREG | 0o444},
		"kinds/owned":       {mode: unix.S_IFREG | 0o6755, uid: 1234, gid: 5678, content: []byte("salt\n")},
		"kinds/café \xff\n": {mode: unix.S_IFREG | 0o644, content: []byte("any bytes\n")},
		"kinds/sticky":      folder(0o1777),
		"kinds/linked":      linked,
		"kinds/sticky/link": linked,
		"kinds/symlink":     {mode: unix.S_IFLNK | 0o777, content: []byte("../kinds/owned")},
		"kinds/fifo":        {mode: unix.S_IFIFO | 0o640},
		"kinds/socket":      {mode: unix.S_IFSOCK | 0o600},
		"kinds/char":        {mode: unix.S_IFCHR | 0o600, device: [2]uint32{240, 1}},
		"kinds/block":       {mode: unix.S_IFBLK | 0o600, device: [2]uint32{241, 70000}},
		"kinds/noted": {mode: unix.S_IFREG | 0o666, content: []byte("pepper\n"),
			xattrs: map[string]string{"user.note": "hot", "user.empty": "", "user.long": string(noise("long", 2000))}},

		"data":             folder(0o777),
		"data/compressed":  file(text("oats", h.MiB+50_000)),
		"data/same":        file(text("oats", h.MiB+50_000)),
		"data/plain":       file(noise("plain", 17_000)),
		"data/mixed":       file(append(text("rye", 16*h.KiB), noise("mixed", 3000)...)),
		"data/overwritten": file(overlay(text("old", 40_000), 10_000, text("new", 5000))),
		"data/sparse":      {mode: unix.S_IFREG | 0o666, islands: islands},
		"data/before":      file(text("before", 100)),
		"data/evicted":     file(noise("evicted", 140_000)),
		"data/moved":       line("moved by gc"),
		"data/moving":      file(noise("moving", 12_000)),

		"pinned":       folder(0o755),
		"pinned/honey": line("honey"),

		"changes":                folder(0o777),
		"changes/recipe.txt":     line("the pantry's"),
		conflictCopy:             line("the cellar's"),
		"changes/deleted unsent": line("first"),
		"changes/renamed":        line("first"),
		"changes/appended":       line("first"),
		"changes/twin":           line("the same on both"),
		"changes/labels":         {mode: unix.S_IFREG | 0o666, xattrs: labels},
	}
}

// withUnsent adds what only the cache holds. Its own changes/twin waits at a conflict name, and must merge.
func withUnsent() map[string]node {
	nodes := published()
	delete(nodes, "changes/deleted unsent")
	delete(nodes, "changes/renamed")
	nodes["changes/renamed unsent"] = line("first")
	nodes["changes/appended"] = node{mode: unix.S_IFREG | 0o666, content: []byte("first\nsecond\n"), xattrs: map[string]string{"user.note": "unsent"}}
	nodes["changes/unsent"] = line("in the index")
	nodes["changes/journaled"] = line("in the journal")
	nodes["data/sparse"].islands[4*h.MiB+100] = "CAPEnd"
	return nodes
}

// wantTree checks all but the reserved folders, and that there is nothing else.
func wantTree(m *h.Mount, want map[string]node) {
	t := m.T
	t.Helper()
	h.Check(t, filepath.WalkDir(m.Dir, func(path string, _ fs.DirEntry, err error) error {
		name := strings.TrimPrefix(path, m.Dir+"/")
		if slices.Contains([]string{"partial", "origins", "pages", "queries", ".larder"}, name) {
			return fs.SkipDir
		}
		if _, wanted := want[name]; !wanted && path != m.Dir {
			t.Errorf("%q should not be there", name)
		}
		return err
	}))
	for name, n := range want {
		n.check(t, m.Path(name))
	}
	h.Equal(t, "a hard link's inode", h.Stat(t, m.Path("kinds/sticky/link")).Ino, h.Stat(t, m.Path("kinds/linked")).Ino)
	owned := h.Stat(t, m.Path("kinds/owned"))
	h.Equal(t, "atime", owned.Atime, unix.StatxTimestamp{Sec: -86400, Nsec: 1})
	h.Equal(t, "mtime", owned.Mtime, unix.StatxTimestamp{Sec: 1234567890, Nsec: 123456789})
	h.WantXattr(t, m.Path("kinds/noted"), "user.larder.sha256", fmt.Sprintf("%x", sha256.Sum256([]byte("pepper\n"))))
	h.Equal(t, "conflicts", fmt.Sprint(m.Status().Conflicts), "["+conflictCopy+"]")
}

func (n node) check(t testing.TB, path string) {
	t.Helper()
	name, stat := filepath.Base(path), h.Stat(t, path)
	h.Equal(t, "mode, owner and device of "+name,
		fmt.Sprintf("%o %d:%d %v", stat.Mode, stat.Uid, stat.Gid, [2]uint32{stat.Rdev_major, stat.Rdev_minor}),
		fmt.Sprintf("%o %d:%d %v", n.mode, n.uid, n.gid, n.device))
	switch kind := n.mode & unix.S_IFMT; {
	case kind == unix.S_IFDIR:
		return
	case kind == unix.S_IFLNK:
		target, err := os.Readlink(path)
		h.Check(t, err)
		h.Equal(t, "target of "+name, target, string(n.content))
	case n.islands != nil:
		h.Equal(t, "size of "+name, stat.Size, sparseSize)
		wantIslands(t, path, n.islands)
	case kind == unix.S_IFREG:
		h.WantContent(t, path, n.content)
	}
	h.Equal(t, "links of "+name, stat.Nlink, max(n.links, 1))
	list := make([]byte, 4*h.KiB)
	length, err := unix.Llistxattr(path, list)
	h.Check(t, err)
	h.Equal(t, "attributes of "+name, bytes.Count(list[:length], []byte{0}), len(n.xattrs))
	for attribute, value := range n.xattrs {
		h.WantXattr(t, path, attribute, value)
	}
}

// wantIslands reads all that is not a hole, a block at a time.
func wantIslands(t testing.TB, path string, islands map[int64]string) {
	t.Helper()
	const block = 4 * h.KiB
	file, found := h.Open(t, path, os.O_RDONLY), map[int64]string{}
	defer file.Close()
	for at, err := file.Seek(0, unix.SEEK_DATA); err == nil; at, err = file.Seek(at+block, unix.SEEK_DATA) {
		data := make([]byte, block)
		_, err := file.ReadAt(data, at)
		h.Check(t, err)
		if rest := bytes.TrimLeft(data, "\x00"); len(rest) > 0 {
			found[at+int64(block-len(rest))] = string(bytes.TrimRight(rest, "\x00"))
		}
	}
	h.Equal(t, "what the sparse file holds", fmt.Sprint(found), fmt.Sprint(islands))
}
