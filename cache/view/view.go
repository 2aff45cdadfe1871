// Package view describes folders whose content comes from elsewhere: origins,
// paged data and query answers. A mount shows them, and a program can read them without one.
//
// Paths are relative, with slashes, and "" is the top. An error that has a POSIX
// name matches that [syscall.Errno]. A context ends with its request, so it
// must not drive a fetch that others share. All methods are safe for concurrent use.
package view

import (
	"context"
	"strings"
	"time"

	"github.com/larderfs/larder/cache/tree"
)

// Source is a tree of generated files.
type Source interface {
	// Stat is called at every lookup, so it is cheap, and fetches no content.
	Stat(ctx context.Context, path string) (Info, error)
	List(ctx context.Context, path string) ([]Info, error)
	Open(ctx context.Context, path string) (File, error)
	Close() error
}

// Info describes a file or a folder.
type Info struct {
	Name     string
	Folder   bool
	Size     int64
	Modified time.Time
	// Version changes whenever the content does. It is empty while that is
	// not known, and for an open file whose content must not be cached.
	Version string
	// Doubtful is for a folder that may be a missing file. [Source.Open] then fails as for that file.
	Doubtful bool
}

// IsName says whether a text can be a name in a folder. Listings leave all others out.
func IsName(name string) bool {
	return name != "" && name != "." && name != ".." && len(name) <= tree.MaxName && !strings.ContainsAny(name, "/\x00")
}

// File is one version of a file.
type File interface {
	Info() Info
	// ReadAt is short only with [io.EOF] or another error.
	ReadAt(ctx context.Context, dst []byte, offset int64) (int, error)
	Close() error
}

// Keeper is a source whose local copies can be managed. Its methods are for
// files, except that State and SetPinned are asked of folders too.
type Keeper interface {
	State(ctx context.Context, path string) (state tree.State, pinned bool, err error)
	Warm(ctx context.Context, path string) error
	Evict(ctx context.Context, path string) error
	SetPinned(ctx context.Context, path string, pinned bool) error
}

// Desk is a source some of whose folders also hold the user's own files, which live below [tree.Queries].
type Desk interface {
	// Home returns the folder that holds the user's files in path. It gives
	// ENOENT if that is not made yet, and EPERM if path takes no files.
	Home(ctx context.Context, path string, create bool) (tree.Ino, error)
	// Generated says whether a name is the source's own, and so cannot be created.
	Generated(name string) bool
	// Remove is told that the user has deleted a generated file.
	Remove(ctx context.Context, path string) error
}
