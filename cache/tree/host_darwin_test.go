package tree

import (
	"os"

	"golang.org/x/sys/unix"
)

// hostPunch writes zeros, because macOS punches only whole blocks.
func hostPunch(f *os.File, offset, length int64) error {
	info, err := f.Stat()
	if err != nil || offset >= info.Size() {
		return err
	}
	return second(f.WriteAt(make([]byte, min(length, info.Size()-offset)), offset))
}

func hostAllocate(f *os.File, offset, length int64) error {
	info, err := f.Stat()
	if err != nil {
		return err
	}
	return f.Truncate(max(info.Size(), offset+length))
}

func hostRename(from, to string, mode RenameMode) error {
	return unix.RenamexNp(from, to, []uint32{0, unix.RENAME_EXCL, unix.RENAME_SWAP}[mode])
}
