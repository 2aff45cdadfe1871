package test

import (
	"crypto/sha256"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	h "github.com/larderfs/larder/test/internal/harness"
)

func TestSpecialNodes(t *testing.T) {
	h.NeedRoot(t)
	m := h.Start(t)
	kinds := map[string]uint32{"fifo": unix.S_IFIFO, "socket": unix.S_IFSOCK, "char": unix.S_IFCHR, "block": unix.S_IFBLK}
	for name, kind := range kinds {
		h.Check(t, unix.Mknod(m.Path(name), kind|0o600, int(unix.Mkdev(240, 70000))))
	}
	m.Remount()
	for name, kind := range kinds {
		stat := h.Stat(t, m.Path(name))
		h.Equal(t, name, uint32(stat.Mode), kind|0o600)
		if kind == unix.S_IFCHR || kind == unix.S_IFBLK {
			h.Equal(t, name+" device", unix.Mkdev(stat.Rdev_major, stat.Rdev_minor), unix.Mkdev(240, 70000))
		}
	}
	h.Equal(t, "through the FIFO", m.Shell("printf hello >mnt/fifo & cat mnt/fifo"), "hello")
}

func TestModesAndOwners(t *testing.T) {
	h.NeedRoot(t)
	m := h.Start(t)
	m.Shell(`cd mnt; umask 027; touch none all; chown 12:4000000000 all; chmod 0 none; chmod 7777 all
		ln -s none link; chown -h 5:6 link
		mkdir shared; chown :77 shared; chmod 2775 shared; mkdir shared/d; touch shared/f`)
	m.Kill()
	m.Start()
	h.Equal(t, "modes and owners", m.Shell("cd mnt; stat -c '%n %a %u %g' none all link shared/d shared/f"),
		"none 0 0 0\nall 7777 12 4000000000\nlink 777 5 6\nshared/d 2750 0 77\nshared/f 640 0 77\n")
}

func TestChangesClearSetID(t *testing.T) {
	h.NeedRoot(t)
	m := h.Start(t, "--allow-other")
	for name, change := range map[string]string{"write": "echo x >>", "empty": ": >", "truncate": "truncate -s 1", "fallocate": "fallocate -l 9"} {
		m.Shell(fmt.Sprintf("cd mnt; echo old >%s; chmod 6777 %[1]s", name))
		m.AsNobody("sh", "-c", change+" mnt/"+name).Want(t, 0)
		h.Equal(t, "mode after "+name, m.Shell("stat -c %a mnt/"+name), "777\n")
	}
	m.Shell("cd mnt; touch root chown; chmod 6777 root chown; echo x >>root; chown 5 chown")
	m.Remount()
	h.Equal(t, "modes", m.Shell("cd mnt; stat -c %a write chown root"), "777\n777\n6777\n")
}

func TestTimesKeepNanoseconds(t *testing.T) {
	m := h.Start(t)
	times := map[string]unix.Timespec{
		"recent": {Sec: 1700000000, Nsec: 123456789}, "epoch": {}, "before": {Sec: -86400, Nsec: 1}, "far": {Sec: 1 << 34, Nsec: 999999999},
	}
	for name, at := range times {
		file := h.Open(t, m.Path(name), os.O_CREATE|os.O_WRONLY)
		h.WriteAt(t, file, []byte("still in memory when the time is set"), 0)
		h.Check(t, unix.UtimesNano(file.Name(), []unix.Timespec{{Sec: 7, Nsec: 8}, at}))
		h.Check(t, file.Close())
	}
	m.Remount()
	for name, at := range times {
		stat := h.Stat(t, m.Path(name))
		h.Equal(t, name+" mtime", stat.Mtime, unix.StatxTimestamp{Sec: at.Sec, Nsec: uint32(at.Nsec)})
		h.Equal(t, name+" atime", stat.Atime, unix.StatxTimestamp{Sec: 7, Nsec: 8})
	}
}

func TestChangesMoveTimes(t *testing.T) {
	m := h.Start(t)
	m.Shell("cd mnt; mkdir d; echo x >d/f")
	for _, c := range []struct{ change, moved string }{
		{"echo y >>d/f", "d/f"}, {"truncate -s 1 d/f", "d/f"}, {"touch d/g", "d"}, {"mv d/g d/h", "d"}, {"rm d/h", "d"},
	} {
		m.Shell("cd mnt; touch -d @1000 d d/f; " + c.change)
		h.Equal(t, "mtime moved by "+c.change, h.Stat(t, m.Path(c.moved)).Mtime.Sec > 1000, true)
	}
	before := h.Stat(t, m.Path("d/f"))
	h.Check(t, os.Chmod(m.Path("d/f"), 0o600))
	after := h.Stat(t, m.Path("d/f"))
	h.Equal(t, "mtime after chmod", after.Mtime, before.Mtime)
	h.Equal(t, "ctime moved by chmod", after.Ctime != before.Ctime, true)
}

func listXattrs(t *testing.T, path string) string {
	t.Helper()
	list := make([]byte, 4*h.KiB)
	n, err := unix.Listxattr(path, list)
	h.Check(t, err)
	return fmt.Sprint(slices.Sorted(strings.FieldsSeq(strings.ReplaceAll(string(list[:n]), "\x00", " "))))
}

func TestExtendedAttributes(t *testing.T) {
	m := h.Start(t)
	path, large := m.Path("f"), h.Random("value", 60*h.KiB)
	h.Write(t, path, nil)
	h.Check(t, unix.Setxattr(path, "user.large", large, unix.XATTR_CREATE))
	h.Check(t, unix.Setxattr(path, "user.empty", nil, 0))
	h.Check(t, unix.Setxattr(path, "user.gone", []byte("x"), 0))
	h.Check(t, unix.Removexattr(path, "user.gone"))
	h.WantError(t, "create twice", unix.Setxattr(path, "user.large", nil, unix.XATTR_CREATE), unix.EEXIST)
	h.WantError(t, "replace none", unix.Setxattr(path, "user.gone", nil, unix.XATTR_REPLACE), unix.ENODATA)
	h.WantError(t, "remove none", unix.Removexattr(path, "user.gone"), unix.ENODATA)
	_, err := unix.Getxattr(path, "user.large", make([]byte, 10))
	h.WantError(t, "small buffer", err, unix.ERANGE)
	m.Kill()
	m.Start()
	h.Equal(t, "names", listXattrs(t, path), "[user.empty user.large]")
	h.WantXattr(t, path, "user.large", string(large))
	h.WantXattr(t, path, "user.empty", "")
}

func TestOwnAttributes(t *testing.T) {
	m := h.Start(t)
	path, content := m.Path("f"), h.Random("f", 2*h.MiB+5)
	wantSum := func() {
		t.Helper()
		h.WantXattr(t, path, "user.larder.sha256", fmt.Sprintf("%x", sha256.Sum256(content)))
	}
	h.Write(t, path, content)
	wantSum()
	file := h.Open(t, path, os.O_WRONLY)
	h.WriteAt(t, file, []byte("changed"), 9)
	copy(content[9:], "changed")
	wantSum()
	h.Check(t, file.Truncate(100))
	h.Check(t, file.Close())
	content = content[:100]
	m.Remount()
	wantSum()
	h.WantXattr(t, path, "user.larder.state", "cached")
	h.WantXattr(t, path, "user.larder.unsent", "0")
	h.WantXattr(t, path, "user.larder.pinned", "0")
	h.Equal(t, "listed", listXattrs(t, path), "[]")
	h.WantError(t, "set", unix.Setxattr(path, "user.larder.state", []byte("absent"), 0), unix.EPERM)
	h.Check(t, os.Rename(path, m.Path("partial/f")))
	h.WantXattr(t, m.Path("partial/f"), "user.larder.state", "partial")
}

func TestTierCounters(t *testing.T) {
	m := h.Start(t)
	content := h.Random("f", h.MiB)
	h.Write(t, m.Path("f"), content)
	m.Remount()
	h.WantContent(t, m.Path("f"), content)
	cold := m.Status().Tiers
	if cold.Memory.Misses == 0 || cold.Disk.Hits != cold.Memory.Misses || cold.Disk.Misses != 0 {
		t.Errorf("a first read should miss memory and hit the disk: %+v", cold)
	}
	h.Check(t, unix.Fadvise(int(h.Open(t, m.Path("f"), os.O_RDONLY).Fd()), 0, 0, unix.FADV_DONTNEED))
	h.WantContent(t, m.Path("f"), content)
	if warm := m.Status().Tiers; warm.Memory.Hits <= cold.Memory.Hits || warm.Disk != cold.Disk {
		t.Errorf("a second read should hit memory alone: %+v, then %+v", cold, warm)
	}
}
