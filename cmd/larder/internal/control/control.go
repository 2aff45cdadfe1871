// Package control is how commands talk to a daemon: one JSON request, any progress
// and one reply, over a socket in the cache folder that only its owner and root may use.
package control

import (
	"errors"
	"fmt"
	"net"

	"golang.org/x/sys/unix"

	"github.com/larderfs/larder/cache/tree"
)

const socketName = tree.SidePrefix + "sock"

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

func peerOf(conn *net.UnixConn) (peer *unix.Ucred, err error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	controlErr := raw.Control(func(fd uintptr) { peer, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED) })
	return peer, errors.Join(controlErr, err)
}
