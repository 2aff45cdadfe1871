package remote

import (
	"os"

	"golang.org/x/sys/unix"
)

func renameUnlessTaken(dir int, from, to string) error {
	return unix.Renameat2(dir, from, dir, to, unix.RENAME_NOREPLACE)
}

// dropPages keeps a synced object from pushing what is in use out of the host's page cache.
func dropPages(file *os.File) {
	_ = unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED) // it is only advice
}
