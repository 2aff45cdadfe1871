package mounts

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/larderfs/larder/cache/tree"
)

// List returns all Larder mounts, the oldest first. macOS lists no subtype,
// so they are the FUSE mounts whose source is a folder with a daemon's socket.
func List() (found []Mount, err error) {
	count, err := unix.Getfsstat(nil, unix.MNT_NOWAIT)
	table := make([]unix.Statfs_t, max(count, 0)+16) // more may come meanwhile
	if err == nil {
		count, err = unix.Getfsstat(table, unix.MNT_NOWAIT)
	}
	if err != nil {
		return nil, fmt.Errorf("reading the table of mounts: %w", err)
	}
	for _, entry := range table[:count] {
		source := unix.ByteSliceToString(entry.Mntfromname[:])
		if !strings.Contains(unix.ByteSliceToString(entry.Fstypename[:]), "fuse") || !filepath.IsAbs(source) {
			continue
		}
		if _, err := os.Lstat(filepath.Join(source, tree.SidePrefix+"sock")); err == nil {
			found = append(found, Mount{unix.ByteSliceToString(entry.Mntonname[:]), source, int(entry.Owner)})
		}
	}
	return found, nil
}

func isDead(statfsErr error) bool {
	return errors.Is(statfsErr, unix.ENXIO) || errors.Is(statfsErr, unix.ENOTCONN)
}
