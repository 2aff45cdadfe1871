package control

import (
	"errors"
	"fmt"
	"net"

	"golang.org/x/sys/unix"
)

// viaShortPath reaches the socket through its folder's descriptor: a socket's
// path is at most 107 bytes, and a cache folder's may be longer.
func viaShortPath(cacheDir string, use func(*net.UnixAddr) error) error {
	folder, err := unix.Open(cacheDir, unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	address := &net.UnixAddr{Net: "unix", Name: fmt.Sprintf("/proc/self/fd/%d/%s", folder, socketName)}
	return errors.Join(use(address), unix.Close(folder))
}

func socketPeer(fd int) (process, error) {
	peer, err := unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED)
	if err != nil {
		return process{}, err
	}
	return process{int(peer.Pid), int(peer.Uid)}, nil
}

// openExit returns a descriptor that becomes readable when a process has exited.
func openExit(pid int) (int, error) { return unix.PidfdOpen(pid, 0) }
