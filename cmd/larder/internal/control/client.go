package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"

	"golang.org/x/sys/unix"
)

// Call sends a request, and passes on its progress. After Unmount it also waits for the daemon to exit.
func Call(ctx context.Context, cacheDir string, request Request, progress func(Progress)) (reply Reply, err error) {
	var conn *net.UnixConn
	err = viaShortPath(cacheDir, func(address *net.UnixAddr) (err error) {
		conn, err = net.DialUnix("unix", nil, address)
		return err
	})
	if errno, ok := errors.AsType[unix.Errno](err); ok {
		return reply, fmt.Errorf("cannot reach the daemon: %w", errno)
	} else if err != nil {
		return reply, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	exited := watchExit(conn)
	defer exited.close()
	if err = json.NewEncoder(conn).Encode(request); err == nil {
		reply, err = awaitReply(conn, progress)
	}
	switch {
	case ctx.Err() != nil:
		return reply, ctx.Err()
	case err != nil:
		return reply, errors.New("the daemon ended without an answer")
	case reply.Error != "":
		return reply, errors.New(reply.Error)
	case request.Op == Unmount:
		exited.wait(conn)
	}
	return reply, nil
}

func awaitReply(conn net.Conn, progress func(Progress)) (Reply, error) {
	for decoder := json.NewDecoder(conn); ; {
		var reply Reply
		if err := decoder.Decode(&reply); err != nil || reply.Progress == nil {
			return reply, err
		}
		progress(*reply.Progress)
	}
}

// exitWatch is a descriptor for the daemon's process, or -1 where the kernel gives none.
type exitWatch int

func watchExit(conn *net.UnixConn) exitWatch {
	if peer, err := peerOf(conn); err == nil {
		if fd, err := openExit(peer.pid); err == nil {
			return exitWatch(fd)
		}
	}
	return -1
}

func (w exitWatch) wait(conn net.Conn) {
	_, _ = io.Copy(io.Discard, conn) // the daemon holds it open to the end
	for err := error(unix.EINTR); w >= 0 && errors.Is(err, unix.EINTR); {
		_, err = unix.Poll([]unix.PollFd{{Fd: int32(w), Events: unix.POLLIN}}, 30_000)
	}
}

func (w exitWatch) close() {
	if w >= 0 {
		_ = unix.Close(int(w))
	}
}
