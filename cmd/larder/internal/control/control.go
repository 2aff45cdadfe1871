// Package control is how commands talk to a daemon: one JSON request and one
// reply, over a socket in the cache folder that only its owner and root may use.
package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/larderfs/larder/cache/tree"
	"github.com/larderfs/larder/fs"
)

const socketName = tree.SidePrefix + "sock"

// Op is what a command asks for.
type Op string

// The requests.
const (
	Status  Op = "status"
	Sync    Op = "sync"
	Unmount Op = "unmount"
)

type request struct{ Op Op }

// Reply is a daemon's answer.
type Reply struct {
	Error  string     `json:",omitempty"`
	Status *fs.Status `json:",omitempty"`
}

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

// Server is a daemon's end.
type Server struct {
	listener *net.UnixListener
	path     string
}

// Listen replaces any socket in the cache folder, whose lock the caller holds.
func Listen(cacheDir string) (*Server, error) {
	s := &Server{path: filepath.Join(cacheDir, socketName)}
	if err := os.Remove(s.path); err != nil && !errors.Is(err, os.ErrNotExist) {
		return nil, err
	}
	err := viaShortPath(cacheDir, func(address *net.UnixAddr) (err error) {
		s.listener, err = net.ListenUnix("unix", address)
		return err
	})
	if err != nil {
		return nil, err
	}
	s.listener.SetUnlinkOnClose(false)
	if err := os.Chmod(s.path, 0o600); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

// Serve calls handle for each request until Close. handle sends its reply itself.
func (s *Server) Serve(handle func(op Op, reply func(Reply))) {
	for {
		conn, err := s.listener.AcceptUnix()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil { // out of descriptors
			time.Sleep(100 * time.Millisecond)
			continue
		}
		go serve(conn, handle)
	}
}

func serve(conn *net.UnixConn, handle func(Op, func(Reply))) {
	defer conn.Close()
	if peer, err := peerOf(conn); err != nil || (peer.Uid != 0 && int(peer.Uid) != os.Geteuid()) {
		return
	}
	var req request
	if conn.SetReadDeadline(time.Now().Add(10*time.Second)) != nil || json.NewDecoder(io.LimitReader(conn, 1<<16)).Decode(&req) != nil {
		return
	}
	handle(req.Op, func(r Reply) {
		_ = json.NewEncoder(conn).Encode(r) // a command that has gone needs no answer
	})
}

// Close stops listening and removes the socket. Requests under way go on.
func (s *Server) Close() error { return errors.Join(s.listener.Close(), os.Remove(s.path)) }

// Call sends a request. After Unmount it also waits for the daemon to exit.
func Call(ctx context.Context, cacheDir string, op Op) (reply Reply, err error) {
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
	if err = json.NewEncoder(conn).Encode(request{op}); err == nil {
		err = json.NewDecoder(conn).Decode(&reply)
	}
	switch {
	case ctx.Err() != nil:
		return reply, ctx.Err()
	case err != nil:
		return reply, errors.New("the daemon ended without an answer")
	case reply.Error != "":
		return reply, errors.New(reply.Error)
	case op == Unmount:
		exited.wait(conn)
	}
	return reply, nil
}

// exitWatch is a descriptor for the daemon's process, or -1 where the kernel gives none.
type exitWatch int

func watchExit(conn *net.UnixConn) exitWatch {
	if peer, err := peerOf(conn); err == nil {
		if fd, err := unix.PidfdOpen(int(peer.Pid), 0); err == nil {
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
