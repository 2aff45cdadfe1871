package origin

import (
	"context"
	"errors"
	"net/http"
	"syscall"

	"github.com/larderfs/larder/internal/fetch"
	"github.com/larderfs/larder/internal/web"
)

// posixError has the text of a failure, and matches only its errno, never a socket's or a disk's.
type posixError struct {
	text  string
	errno syscall.Errno
}

func (e posixError) Error() string { return e.text }

func (e posixError) Unwrap() error { return e.errno }

// plainly names a failure of the source as a filesystem does.
func plainly(err error) error {
	_, named := errors.AsType[posixError](err)
	errno := syscall.EIO
	switch {
	case err == nil, named, errors.Is(err, context.Canceled):
		return err
	case errors.Is(err, fetch.ErrChanged):
		errno = syscall.ESTALE
	case errors.Is(err, fetch.ErrNotFound):
		errno = syscall.ENOENT
	case errors.Is(err, fetch.ErrDenied), web.Status(err) == http.StatusUnauthorized:
		errno = syscall.EACCES
	}
	return posixError{err.Error(), errno}
}
