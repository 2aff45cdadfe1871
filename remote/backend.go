package remote

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strings"
)

// maxGetSize keeps a huge foreign object from exhausting memory.
const maxGetSize = 64 << 20

var errTooLarge = permanent(fmt.Errorf("the object is over %d MiB, too large to read whole", maxGetSize>>20))

// A backend makes one try at each request. It gets valid names only, returns
// soon after its context ends, and tells the context's [meter] what it moves.
type backend interface {
	get(ctx context.Context, name string) ([]byte, error)
	readAt(ctx context.Context, name string, dst []byte, offset int64) (int, error)
	put(ctx context.Context, name string, data []byte) error
	create(ctx context.Context, name string, data []byte) error
	delete(ctx context.Context, name string) error
	// list returns the page that a token names, or the first for "".
	list(ctx context.Context, folder, after, token string) (page, error)
}

// page is part of a listing, in any order, perhaps with entries that were not asked for.
type page struct {
	objects []Object
	next    string // "" on the last page
}

// permanentError is a failure that an immediate retry would only repeat.
type permanentError struct{ error }

func (e permanentError) Unwrap() error { return e.error }

func permanent(err error) error { return permanentError{err} }

// isFinal reports whether an outcome is the remote's considered answer, success included.
func isFinal(err error) bool {
	_, isPermanent := errors.AsType[permanentError](err)
	return err == nil || isPermanent ||
		errors.Is(err, ErrNotFound) || errors.Is(err, ErrExists) ||
		errors.Is(err, ErrNoPlace) || errors.Is(err, ErrDenied)
}

var namePartPattern = regexp.MustCompile(`^[a-z0-9.-]{1,255}$`)

func validNamePart(part string) bool {
	return part != "." && part != ".." && namePartPattern.MatchString(part)
}

func validName(name string) bool {
	folder, base, nested := strings.Cut(name, "/")
	return validNamePart(folder) && (!nested || validNamePart(base))
}

// folderPrefix returns what the names in a folder start with.
func folderPrefix(folder string) string {
	if folder == "" {
		return ""
	}
	return folder + "/"
}
