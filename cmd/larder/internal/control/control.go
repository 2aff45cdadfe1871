// Package control is how commands talk to a daemon: one JSON request, any progress
// and one reply, over a socket in the cache folder that only its owner and root may use.
package control

import (
	"errors"
	"net"

	"github.com/larderfs/larder/cache/tree"
)

const socketName = tree.SidePrefix + "sock"

// process is the other end of a connection.
type process struct{ pid, uid int }

func peerOf(conn *net.UnixConn) (peer process, err error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return peer, err
	}
	controlErr := raw.Control(func(fd uintptr) { peer, err = socketPeer(int(fd)) })
	return peer, errors.Join(controlErr, err)
}
