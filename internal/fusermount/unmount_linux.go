package fusermount

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"

	"golang.org/x/sys/unix"
)

// Unmount unmounts a mount point, or fails with [ErrBusy]. With detach it goes even if it is in use.
func Unmount(point string, detach bool) error {
	flags, option := unix.UMOUNT_NOFOLLOW, "-u"
	if detach {
		flags, option = flags|unix.MNT_DETACH, "-uz"
	}
	err := unix.Unmount(point, flags)
	if errors.Is(err, unix.EBUSY) {
		return ErrBusy
	} else if !errors.Is(err, unix.EPERM) {
		return err
	}
	helper, err := Find()
	if err != nil {
		return err
	}
	command := exec.Command(helper, option, "--", point)
	command.Env = append(os.Environ(), "LC_ALL=C")
	switch output, err := command.CombinedOutput(); {
	case err == nil:
		return nil
	case strings.Contains(string(output), "resource busy"):
		return ErrBusy
	default:
		return fmt.Errorf("%s (%w)", strings.TrimSpace(string(output)), err)
	}
}
