package fs

import (
	"fmt"
	"os"
	"strconv"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

const (
	// Spares a query for security.capability at each write, and lets a file be mapped while it downloads.
	hostCapabilities = fuse.CAP_HANDLE_KILLPRIV_V2 | fuse.CAP_DIRECT_IO_ALLOW_MMAP

	renameNoReplace = unix.RENAME_NOREPLACE
	renameExchange  = unix.RENAME_EXCHANGE
	fallocKeepSize  = unix.FALLOC_FL_KEEP_SIZE
	fallocPunchHole = unix.FALLOC_FL_PUNCH_HOLE
)

func mountFlags(readOnly bool) uintptr {
	const always = unix.MS_NOSUID | unix.MS_NODEV | unix.MS_NOATIME
	if readOnly {
		return always | unix.MS_RDONLY
	}
	return always
}

func hostStatus(errno unix.Errno) fuse.Status { return fuse.Status(errno) }

// widenReadAhead lets the kernel ask for two whole chunks at once, which two cores then open. Only root may; others get its default.
func widenReadAhead(dir string) {
	var stat unix.Statx_t
	if unix.Statx(unix.AT_FDCWD, dir, unix.AT_STATX_DONT_SYNC, 0, &stat) == nil {
		setting := fmt.Sprintf("/sys/class/bdi/%d:%d/read_ahead_kb", stat.Dev_major, stat.Dev_minor)
		_ = os.WriteFile(setting, []byte(strconv.Itoa(2*maxRequest>>10)), 0)
	}
}
