package tree

import (
	"context"
	"errors"
	"sync"
	"syscall"
	"time"

	"github.com/larderfs/larder/cache/internal/disk"
	"github.com/larderfs/larder/cache/internal/index"
)

// problems remembers the last failure. Its text may name a path, so it stays in memory.
type problems struct {
	mu     sync.Mutex
	last   error
	logged map[string]time.Time
}

// note readies an error for a caller, and reports it unless it is an everyday answer.
func (t *Tree) note(err error) error {
	if _, everyday := err.(syscall.Errno); everyday || err == nil { //nolint:errorlint // only a bare errno is everyday
		return err
	}
	switch {
	case errors.Is(err, context.Canceled), errors.Is(err, context.DeadlineExceeded) && !isRemote(err):
		return err
	case errors.Is(err, index.ErrReadOnly):
		return syscall.EROFS
	case errors.Is(err, disk.ErrFull):
		err = diskFullError{}
	}
	t.report(err)
	return err
}

// Mention makes a failure of the caller's own the last error in [Tree.Status]. It is not logged.
func (t *Tree) Mention(err error) {
	t.problems.mu.Lock()
	defer t.problems.mu.Unlock()
	t.problems.last = err
}

func (t *Tree) report(err error) {
	if err == nil || errors.Is(err, ErrClosed) || errors.Is(err, context.Canceled) {
		return
	}
	kind := kindOf(err)
	p := &t.problems
	p.mu.Lock()
	p.last = err
	fresh := time.Since(p.logged[kind]) > time.Minute
	if fresh {
		p.logged[kind] = time.Now()
	}
	p.mu.Unlock()
	switch {
	case fresh && (kind == kindFull || kind == kindOffline):
		t.log.Info(kind)
	case fresh:
		t.log.Error(kind)
	}
}

// These two are part of everyday life.
const (
	kindFull    = "the cache is full"
	kindOffline = "the remote is offline"
)

func isRemote(err error) bool {
	_, is := errors.AsType[*RemoteError](err)
	return is
}

// kindOf describes an error in words that are safe to write to the log.
func kindOf(err error) string {
	_, noRoom := errors.AsType[*index.NoRoomError](err)
	switch {
	case errors.Is(err, disk.ErrFull):
		return disk.ErrFull.Error()
	case noRoom, errors.Is(err, syscall.ENOSPC):
		return kindFull
	case errors.Is(err, ErrDamaged):
		return "stored data is damaged"
	case isFinal(err):
		return "sending has stopped: the remote is not as this cache left it"
	case isRemote(err):
		return kindOffline
	}
	if host, ok := errors.AsType[*disk.Error](err); ok {
		if errno, ok := errors.AsType[syscall.Errno](host.Cause); ok {
			return "the disk failed: " + errno.Error()
		}
	}
	return "an operation failed"
}
