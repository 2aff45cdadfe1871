package control

import (
	"errors"
	"net"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// viaShortPath reaches the socket through a passing link to its folder: a
// socket's path is at most 103 bytes, and a cache folder's may be longer.
func viaShortPath(cacheDir string, use func(*net.UnixAddr) error) error {
	private, err := os.MkdirTemp("/tmp", "larder-")
	if err != nil {
		return err
	}
	link := filepath.Join(private, "cache")
	if err = os.Symlink(cacheDir, link); err == nil {
		err = use(&net.UnixAddr{Net: "unix", Name: filepath.Join(link, socketName)})
	}
	return errors.Join(err, os.RemoveAll(private))
}

func socketPeer(fd int) (process, error) {
	user, err := unix.GetsockoptXucred(fd, unix.SOL_LOCAL, unix.LOCAL_PEERCRED)
	if err != nil {
		return process{}, err
	}
	pid, err := unix.GetsockoptInt(fd, unix.SOL_LOCAL, unix.LOCAL_PEERPID)
	return process{pid, int(user.Uid)}, err
}

// openExit returns a descriptor that becomes readable when a process has exited.
func openExit(pid int) (int, error) {
	queue, err := unix.Kqueue()
	if err != nil {
		return -1, err
	}
	exit := unix.Kevent_t{Ident: uint64(pid), Filter: unix.EVFILT_PROC, Flags: unix.EV_ADD, Fflags: unix.NOTE_EXIT}
	if _, err := unix.Kevent(queue, []unix.Kevent_t{exit}, nil, nil); err != nil {
		return -1, errors.Join(err, unix.Close(queue))
	}
	return queue, nil
}
