package control

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"
)

const (
	maxRequestSize   = 6 << 20 // room for the largest secret or query
	progressInterval = 100 * time.Millisecond
	// How long a command may take to ask, and to take the answer that a shutdown waits on.
	clientPatience = 10 * time.Second
)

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

// Handler answers an exchange. Its context ends when the command has gone.
type Handler func(context.Context, *Exchange)

// Serve calls handle for each request until Close.
func (s *Server) Serve(handle Handler) {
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

func serve(conn *net.UnixConn, handle Handler) {
	defer conn.Close()
	if peer, err := peerOf(conn); err != nil || (peer.uid != 0 && peer.uid != os.Geteuid()) {
		return
	}
	e := &Exchange{conn: conn}
	if conn.SetReadDeadline(time.Now().Add(clientPatience)) != nil ||
		json.NewDecoder(io.LimitReader(conn, maxRequestSize)).Decode(&e.Request) != nil ||
		conn.SetReadDeadline(time.Time{}) != nil {
		return
	}
	ctx, cancel := context.WithCancel(context.Background())
	go func() {
		defer cancel()
		_, _ = io.Copy(io.Discard, conn) // ends when either side hangs up
	}()
	go e.streamProgress(ctx)
	handle(ctx, e)
}

// Close stops listening and removes the socket. Requests under way go on.
func (s *Server) Close() error { return errors.Join(s.listener.Close(), os.Remove(s.path)) }

// Exchange is a request under way.
type Exchange struct {
	Request
	news atomic.Pointer[Progress]

	writing sync.Mutex
	conn    *net.UnixConn
}

// Report notes progress for the command. It never blocks.
func (e *Exchange) Report(p Progress) { e.news.Store(&p) }

// Answer sends the final reply.
func (e *Exchange) Answer(r Reply) {
	if e.Op == Unmount {
		_ = e.conn.SetWriteDeadline(time.Now().Add(clientPatience)) // fails only once it is closed
	}
	e.send(r)
}

func (e *Exchange) streamProgress(ctx context.Context) {
	ticker := time.NewTicker(progressInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		if p := e.news.Swap(nil); p != nil {
			e.send(Reply{Progress: p})
		}
	}
}

func (e *Exchange) send(r Reply) {
	e.writing.Lock()
	defer e.writing.Unlock()
	_ = json.NewEncoder(e.conn).Encode(r) // a command that has gone needs no answer
}
