package fusermount

import (
	"errors"

	"golang.org/x/sys/unix"
)

// Unmount unmounts a mount point, or fails with [ErrBusy]. With detach it goes even if it is in use.
func Unmount(point string, detach bool) error {
	flags := 0
	if detach {
		flags = unix.MNT_FORCE
	}
	err := unix.Unmount(point, flags)
	if errors.Is(err, unix.EBUSY) {
		return ErrBusy
	}
	return err
}
