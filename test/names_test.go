package test

import (
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/hanwen/go-fuse/v2/posixtest"
	"golang.org/x/sys/unix"

	h "github.com/larderfs/larder/test/internal/harness"
)

func TestPosixSuite(t *testing.T) {
	m := h.Start(t)
	for name, run := range posixtest.All {
		if name == "FcntlFlockLocksFile" { // wants a process to conflict with its own lock, against POSIX; see TestLocks
			continue
		}
		t.Run(name, func(t *testing.T) {
			t.Cleanup(func() { h.Equal(t, "skipped for a missing feature", t.Skipped(), false) })
			h.Check(t, os.Mkdir(m.Path(name), 0o755))
			run(t, m.Path(name))
		})
	}
	m.Kill() // some of the suite's tests leave files open
}

func rename(from, to string, flags uint) error {
	return unix.Renameat2(unix.AT_FDCWD, from, unix.AT_FDCWD, to, flags)
}

func TestReservedNames(t *testing.T) {
	m := h.Start(t)
	reserved := []string{".larder", "origins", "pages", "partial", "queries"}
	h.Equal(t, "names", fmt.Sprint(h.Names(t, m.Dir)), fmt.Sprint(reserved))
	mine := m.Path("mine")
	h.Check(t, os.Mkdir(mine, 0o755))
	for _, name := range reserved {
		path := m.Path(name)
		h.WantError(t, "remove "+name, unix.Rmdir(path), unix.EPERM)
		h.WantError(t, "rename "+name, rename(path, m.Path("other"), 0), unix.EPERM)
		h.WantError(t, "replace "+name, rename(mine, path, 0), unix.EPERM)
		h.WantError(t, "exchange "+name, rename(mine, path, unix.RENAME_EXCHANGE), unix.EPERM)
		h.WantError(t, "make "+name, unix.Mkdir(path, 0o755), unix.EEXIST)
		h.Write(t, mine+"/"+name, nil) // reserved at the top only
		h.Check(t, os.Remove(mine+"/"+name))
	}
	for name, flag := range map[string]string{"origins": "--origin", "pages": "--pages", "queries": "--queries"} {
		h.Equal(t, name, fmt.Sprint(h.Names(t, m.Path(name))), "[README]")
		h.Equal(t, "README shows "+flag, strings.Contains(string(h.Read(t, m.Path(name+"/README"))), flag), true)
		h.WantError(t, "create in "+name, os.WriteFile(m.Path(name+"/new"), nil, 0o644), os.ErrPermission)
	}
	h.WantError(t, "write status.json", os.WriteFile(m.Path(".larder/status.json"), nil, 0o644), os.ErrPermission)
}

func TestOddNamesAreKeptByteForByte(t *testing.T) {
	m := h.Start(t)
	names := []string{strings.Repeat("n", 255), "line\nbreak", "\xff\xfe\x80", "caf\u00e9", "cafe\u0301", "Case", "case", " ", `a\b`, "..."}
	slices.Sort(names)
	deep := m.Path(strings.Repeat(strings.Repeat("d", 199)+"/", 15))
	h.Check(t, os.MkdirAll(deep, 0o755))
	for _, name := range names {
		h.Write(t, deep+name, []byte(name))
	}
	long := m.Path(strings.Repeat("n", 256))
	h.WantError(t, "create", os.WriteFile(long, nil, 0o644), unix.ENAMETOOLONG)
	h.WantError(t, "mkdir", os.Mkdir(long, 0o755), unix.ENAMETOOLONG)
	h.WantError(t, "rename", rename(deep+"case", long, 0), unix.ENAMETOOLONG)
	h.WantError(t, "look up", unix.Access(long, unix.F_OK), unix.ENAMETOOLONG)
	m.Remount()
	h.Equal(t, "names", fmt.Sprintf("%q", h.Names(t, deep)), fmt.Sprintf("%q", names))
	for _, name := range names {
		h.WantContent(t, deep+name, []byte(name))
	}
}

func TestRename(t *testing.T) {
	m := h.Start(t)
	m.Shell("cd mnt; mkdir -p full/sub empty; printf a >a; printf b >b; printf c >c; ln c c2")
	for _, c := range []struct {
		from, to string
		flags    uint
		want     error
	}{
		{"a", "b", unix.RENAME_NOREPLACE, unix.EEXIST},
		{"a", "missing", unix.RENAME_EXCHANGE, unix.ENOENT},
		{"empty", "full", 0, unix.ENOTEMPTY},
		{"full", "full/sub/in", 0, unix.EINVAL},
		{"a", "empty", 0, unix.EISDIR},
		{"empty", "a", 0, unix.ENOTDIR},
		{"c", "c2", 0, nil}, // two names of one file both stay
		{"a", "a2", unix.RENAME_NOREPLACE, nil},
		{"a2", "full/sub", unix.RENAME_EXCHANGE, nil},
		{"b", "c", 0, nil},
		{"full", "empty", 0, nil},
	} {
		h.WantError(t, c.from+" to "+c.to, rename(m.Path(c.from), m.Path(c.to), c.flags), c.want)
	}
	m.Kill()
	m.Start()
	h.Equal(t, "names", fmt.Sprint(h.Names(t, m.Dir)), "[.larder a2 c c2 empty origins pages partial queries]")
	for name, content := range map[string]string{"empty/sub": "a", "c": "b", "c2": "c"} {
		h.WantContent(t, m.Path(name), []byte(content))
	}
	for name, links := range map[string]uint32{"c2": 1, "empty": 2, "a2": 2, ".": 9} {
		h.Equal(t, "links of "+name, h.Stat(t, m.Path(name)).Nlink, links)
	}
}

func TestLinks(t *testing.T) {
	m := h.Start(t)
	m.Shell("cd mnt; mkdir d; printf one >a; ln a d/b; ln a c; printf ' two' >>d/b; rm a; ln -s d/b soft")
	longest := strings.Repeat("t\xff/", 1365)
	h.Check(t, os.Symlink(longest, m.Path("long")))
	m.Remount()
	h.WantContent(t, m.Path("c"), []byte("one two"))
	h.WantContent(t, m.Path("soft"), []byte("one two"))
	h.Equal(t, "links", h.Stat(t, m.Path("c")).Nlink, 2)
	h.Equal(t, "inode", h.Stat(t, m.Path("c")).Ino, h.Stat(t, m.Path("d/b")).Ino)
	target, err := os.Readlink(m.Path("long"))
	h.Check(t, err)
	h.Equal(t, "target", target, longest)
	h.Equal(t, "a link's size", h.Stat(t, m.Path("long")).Size, uint64(len(longest)))
}

func TestInodeNumbersLastAndAreNotReused(t *testing.T) {
	m := h.Start(t)
	m.Shell("cd mnt; mkdir d; touch d/f; ln -s f d/l; touch gone")
	const list = "find mnt ! -name gone -printf '%i %p\n' | sort"
	before, gone := m.Shell(list), h.Stat(t, m.Path("gone")).Ino
	h.Check(t, os.Remove(m.Path("gone")))
	m.Remount()
	h.Equal(t, "after a remount", m.Shell(list), before)
	m.Kill()
	m.Start()
	h.Equal(t, "after a crash", m.Shell(list), before)
	h.Write(t, m.Path("new"), nil)
	h.Equal(t, "reused", h.Stat(t, m.Path("new")).Ino == gone, false)
}

func TestListingIsStableWhileDeleting(t *testing.T) {
	m := h.Start(t)
	m.Shell("mkdir mnt/d; cd mnt/d; seq 1000 | xargs touch")
	folder := h.Open(t, m.Path("d"), os.O_RDONLY)
	for removed := 0; removed < 1000; {
		names, err := folder.Readdirnames(7)
		h.Check(t, err)
		for _, name := range names {
			h.Check(t, os.Remove(m.Path("d/"+name)))
			removed++
		}
	}
	_, err := folder.Readdirnames(1)
	h.WantError(t, "past the last name", err, io.EOF)
	h.Check(t, os.Remove(m.Path("d")))
}

func TestMemoryLevelsOffWhileListing(t *testing.T) {
	m := startRelease(t, "--memory", "8MiB")
	m.Shell("mkdir mnt/d; cd mnt/d; seq 1000 | xargs touch")
	peakOver := func(listings int) int64 {
		peak := h.Peak(t, m.Memory)
		for range listings {
			h.Equal(t, "names", len(h.Names(t, m.Path("d"))), 1000)
		}
		return peak()
	}
	if early, late := peakOver(200), peakOver(800); late > early+16*h.MiB || late > 108*h.MiB {
		t.Errorf("memory grew from %d to %d MiB", early/h.MiB, late/h.MiB)
	}
}
