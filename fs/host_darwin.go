package fs

import (
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

const (
	hostCapabilities = 0

	renameNoReplace = unix.RENAME_EXCL
	renameExchange  = unix.RENAME_SWAP
	// macOS has no fallocate, so these are the protocol's values.
	fallocKeepSize  = 1
	fallocPunchHole = 2
)

// mountFlags has none to give: macFUSE's own program always does the mounting.
func mountFlags(bool) uintptr { return 0 }

// hostStatus gives a missing attribute the name that it has on macOS.
func hostStatus(errno unix.Errno) fuse.Status {
	if errno == unix.ENODATA {
		return fuse.ENOATTR
	}
	return fuse.Status(errno)
}

// widenReadAhead does nothing: macOS has no such setting.
func widenReadAhead(string) {}
