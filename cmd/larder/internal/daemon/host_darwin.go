package daemon

import (
	"errors"
	"os"
	"strconv"

	"golang.org/x/sys/unix"
)

func checkFUSE(Job) error {
	for _, bundle := range []string{"/Library/Filesystems/macfuse.fs", "/Library/Filesystems/osxfuse.fs"} {
		if _, err := os.Stat(bundle); err == nil {
			return nil
		}
	}
	return errors.New("macFUSE is missing; install it, and allow its system extension")
}

func keepDescriptorsFromChildren() {
	open, _ := os.ReadDir("/dev/fd") // at worst they stay as they are
	for _, entry := range open {
		if fd, err := strconv.Atoi(entry.Name()); err == nil && fd > unix.Stderr {
			unix.CloseOnExec(fd)
		}
	}
}
