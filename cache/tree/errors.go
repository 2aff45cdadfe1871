package tree

import (
	"errors"
	"fmt"
	"sync"
	"syscall"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/larderfs/larder/cache/internal/codec"
	"github.com/larderfs/larder/cache/internal/disk"
	"github.com/larderfs/larder/cache/internal/header"
	"github.com/larderfs/larder/cache/internal/index"
	"github.com/larderfs/larder/crypto"
)

// Errors to match with [errors.Is].
var (
	ErrWrongSecret = crypto.ErrWrongSecret
	ErrNewerFormat = header.ErrNewer
	ErrLocked      = disk.ErrLocked
	ErrDamaged     = codec.ErrDamaged
	ErrClosed      = index.ErrClosed
	// ErrNoCache means that a read-only Open found nothing to open.
	ErrNoCache = header.ErrAbsent
	// ErrForeignFolder means that the folder holds other files, and no cache.
	ErrForeignFolder = errors.New("the folder is neither empty nor a Larder cache")
)

// FullError means that something does not fit the size limit. It matches ENOSPC.
type FullError struct {
	// Limit is the one in force, and Needed the least that would do.
	Limit, Needed int64
}

func (e *FullError) Error() string {
	return fmt.Sprintf("the cache is full: its limit is %s, and it needs at least %d MiB",
		humanize.IBytes(uint64(e.Limit)), (e.Needed+1<<20-1)>>20)
}

// Unwrap returns ENOSPC.
func (e *FullError) Unwrap() error { return syscall.ENOSPC }

// diskFullError gives the host's ENOSPC its POSIX name back.
type diskFullError struct{}

func (diskFullError) Error() string   { return disk.ErrFull.Error() }
func (diskFullError) Unwrap() []error { return []error{syscall.ENOSPC, disk.ErrFull} }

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
	case errors.Is(err, index.ErrReadOnly):
		return syscall.EROFS
	case errors.Is(err, disk.ErrFull):
		err = diskFullError{}
	}
	t.report(err)
	return err
}

func (t *Tree) report(err error) {
	if err == nil || errors.Is(err, ErrClosed) {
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
	case fresh && kind == kindFull:
		t.log.Info(kind)
	case fresh:
		t.log.Error(kind)
	}
}

const kindFull = "the cache is full"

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
	}
	if host, ok := errors.AsType[*disk.Error](err); ok {
		if errno, ok := errors.AsType[syscall.Errno](host.Cause); ok {
			return "the disk failed: " + errno.Error()
		}
	}
	return "an operation failed"
}
