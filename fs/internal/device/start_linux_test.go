package device

import (
	"errors"
	"os"
	"path"
	"strconv"
	"strings"
	"testing"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/larderfs/larder/internal/fusermount"
)

func TestAFailedStartLeavesNoMount(t *testing.T) {
	errGreeting := errors.New("the greeting failed")
	defer func() { newServer = fuse.NewServer }()
	newServer = func(_ fuse.RawFileSystem, device string, _ *fuse.MountOptions) (*fuse.Server, error) {
		fd, _ := strconv.Atoi(path.Base(device))
		return nil, errors.Join(errGreeting, unix.Close(fd)) // as go-fuse does
	}
	dir := t.TempDir()
	_, err := Start(dir, fuse.NewDefaultRawFileSystem(), &fuse.MountOptions{Name: "test", FsName: "test", MaxWrite: 1 << 16})
	if !errors.Is(err, errGreeting) && os.Getenv("CI") != "true" {
		t.Skipf("cannot mount: %v", err)
	} else if !errors.Is(err, errGreeting) {
		t.Fatal(err)
	}
	if table, readErr := os.ReadFile("/proc/self/mountinfo"); readErr != nil || strings.Contains(string(table), dir) {
		t.Errorf("%s may be left mounted: %v", dir, errors.Join(err, readErr, fusermount.Unmount(dir, true)))
	}
}
