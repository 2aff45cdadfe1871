package query

import (
	"context"
	"errors"
	"syscall"

	"github.com/larderfs/larder/cache/query/internal/lang"
	"github.com/larderfs/larder/cache/query/internal/rows"
)

// database is what a source asks: a server, or a folder of exports.
type database interface {
	// identity tells databases apart, and holds no secret.
	identity() string
	collections(ctx context.Context) ([]string, error)
	// version changes with a collection's content, or is empty if that cannot be told. It asks no server.
	version(collection string) (string, error)
	describe(ctx context.Context, collection string) (traits, error)
	// ask sends the query each time that the rows are ranged over.
	ask(ctx context.Context, collection string, t traits, q *lang.Query) rows.Rows
	close() error
}

// traits are what all kept answers of a collection have in common.
type traits struct {
	Version string
	// Collated says that strings may not compare byte by byte.
	Collated bool
	// View says that an _id may repeat.
	View bool
}

// Failures are sorted by these. A cause is kept as text, so that a file's or a socket's error never passes for ours.
var (
	errInvalid     error = syscall.EINVAL
	errUnavailable       = errors.New("the source is unavailable")
	errNoExport          = errors.New("the export is missing")
	errBroken            = errors.New("the source gives no answer")
)

type failure struct {
	kind error
	text string
}

func (f failure) Error() string { return f.text }
func (f failure) Unwrap() error { return f.kind }
