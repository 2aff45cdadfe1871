package harness

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

var unescapePoint = strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`)

// mountsUnder lists mount points, the oldest first.
func mountsUnder(t testing.TB, dir string) (points []string) {
	t.Helper()
	for line := range strings.Lines(string(Read(t, "/proc/self/mountinfo"))) {
		if point := unescapePoint.Replace(strings.Split(line, " ")[4]); strings.HasPrefix(point, dir+"/") {
			points = append(points, point)
		}
	}
	return points
}

func detach(point string) error {
	err := unix.Unmount(point, unix.MNT_DETACH)
	if errors.Is(err, unix.EPERM) {
		return exec.Command("fusermount3", "-uz", point).Run()
	}
	return err
}

// SmallDisk mounts an empty filesystem of this many bytes, and returns its folder.
func (s *Sandbox) SmallDisk(size int64) string {
	s.T.Helper()
	NeedRoot(s.T)
	dir := filepath.Join(s.Home, "disk")
	Check(s.T, os.Mkdir(dir, 0o755))
	Check(s.T, unix.Mount("tmpfs", dir, "tmpfs", 0, fmt.Sprint("size=", size)))
	return dir
}

// PoweredDisk mounts an ext4 image, and returns its folder and a switch. That
// leaves in the folder only what had reached the image, as a power cut does.
// Nothing may be open there at that time.
func (s *Sandbox) PoweredDisk() (dir string, cutPower func()) {
	s.T.Helper()
	NeedRoot(s.T)
	NeedTools(s.T, "mkfs.ext4", "mount")
	if _, err := os.Stat("/dev/loop-control"); err != nil {
		lacking(s.T, "loop devices")
	}
	// Nothing writes to the image unasked, while it is copied.
	const mount = "mount -o loop,commit=600 disk.img disk"
	s.Shell("mkdir disk; truncate -s 64M disk.img; mkfs.ext4 -q -b 4096 -E lazy_itable_init=0,lazy_journal_init=0 disk.img; " + mount)
	return filepath.Join(s.Home, "disk"), func() {
		s.T.Helper()
		s.Shell("cp disk.img cut.img; umount disk; mv cut.img disk.img; " + mount)
	}
}
