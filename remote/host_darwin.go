package remote

import (
	"os"

	"golang.org/x/sys/unix"
)

func renameUnlessTaken(dir int, from, to string) error {
	return unix.RenameatxNp(dir, from, dir, to, unix.RENAME_EXCL)
}

func dropPages(*os.File) {}
