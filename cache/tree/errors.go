package tree

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"syscall"

	"github.com/dustin/go-humanize"

	"github.com/larderfs/larder/cache/internal/archive"
	"github.com/larderfs/larder/cache/internal/codec"
	"github.com/larderfs/larder/cache/internal/disk"
	"github.com/larderfs/larder/cache/internal/header"
	"github.com/larderfs/larder/cache/internal/index"
	"github.com/larderfs/larder/crypto"
	"github.com/larderfs/larder/remote"
)

// Errors to match with [errors.Is].
var (
	// ErrWrongSecret means that the secret does not open the store.
	ErrWrongSecret = crypto.ErrWrongSecret
	// ErrNewerFormat means that a later version of Larder wrote the store.
	ErrNewerFormat = header.ErrNewer
	// ErrLocked means that the folder is open or mounted elsewhere.
	ErrLocked = disk.ErrLocked
	// ErrDamaged means that stored data failed its check.
	ErrDamaged = codec.ErrDamaged
	// ErrClosed means that the tree has been closed.
	ErrClosed = index.ErrClosed
	// ErrNoCache means that a read-only Open found nothing to open.
	ErrNoCache = header.ErrAbsent
	// ErrForeignFolder means that the folder holds other files, and no cache.
	ErrForeignFolder = errors.New("the folder is neither empty nor a Larder cache")
	// ErrNoRemote means that a call needs a remote, and the cache holds the only copy.
	ErrNoRemote = errors.New("there is no remote, so the cache holds the only copy")
	// ErrPinnedAbove means that a folder above keeps a file pinned.
	ErrPinnedAbove = errors.New("a folder above it is pinned")
)

// What a [*RemoteError] can wrap, besides the errors of package remote, [ErrWrongSecret],
// [ErrNewerFormat] and [ErrDamaged].
var (
	// ErrRemoteEmpty means that a store was expected there. It may be on a drive that is not mounted.
	ErrRemoteEmpty = archive.ErrEmpty
	// ErrRemoteForeign means that it holds other files, and no store.
	ErrRemoteForeign = archive.ErrForeign
	// ErrOtherStore means that it holds a store with another master key.
	ErrOtherStore = archive.ErrOtherStore
	// ErrRolledBack means that it lacks commits that this cache has seen.
	ErrRolledBack = errors.New("the remote has been rolled back: it lacks commits that this cache has seen")
	// ErrSecretChanged means that another machine replaced the wrapped key at the same moment.
	ErrSecretChanged = archive.ErrKeyChanged
	// ErrNoCreateOnly means that the remote is unsafe for more than one writer; see [Options.SingleWriter].
	ErrNoCreateOnly = remote.ErrNoCreateOnly
)

// RemoteError is a failure of the remote, or a reason to refuse it. It never passes for
// an answer about a file: a [syscall.Errno], [fs.ErrNotExist], or [io.EOF] from a dropped connection.
type RemoteError struct {
	// Cause is what went wrong.
	Cause error
}

// Error implements error.
func (e *RemoteError) Error() string { return "remote: " + e.Cause.Error() }

// Is looks at the cause.
func (e *RemoteError) Is(target error) bool {
	_, isErrno := target.(syscall.Errno)
	return !isErrno && target != fs.ErrNotExist && target != io.EOF && target != io.ErrUnexpectedEOF && errors.Is(e.Cause, target)
}

func second[T any](_ T, err error) error { return err }

func unlessDeleted(err error) error {
	if errors.Is(err, syscall.ENOENT) || errors.Is(err, syscall.ESTALE) {
		return nil
	}
	return err
}

func onRemote(err error) error {
	if _, already := errors.AsType[*RemoteError](err); already || err == nil {
		return err
	}
	return &RemoteError{err}
}

// TooLargeError means that files which should all be local cannot be. It matches ENOSPC.
type TooLargeError struct {
	FullError
	// Size is what they take.
	Size int64
}

// Error implements error.
func (e *TooLargeError) Error() string {
	return fmt.Sprintf("holding %s takes a limit of %d MiB, and the cache's is %s",
		humanize.IBytes(uint64(e.Size)), (e.Needed+1<<20-1)>>20, humanize.IBytes(uint64(e.Limit)))
}

// FullError means that something does not fit the size limit. It matches ENOSPC.
type FullError struct {
	// Limit is the one in force, and Needed the least that would do.
	Limit, Needed int64
}

// Error implements error.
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
