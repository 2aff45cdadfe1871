// Package view describes folders whose content comes from elsewhere: origins,
// paged data and query answers. A mount shows them, and a program can read them without one.
//
// Paths are relative, with slashes, and "" is the top. An error that has a POSIX
// name matches that [syscall.Errno]. A context ends with its request, so it
// must not drive a fetch that others share. All methods are safe for concurrent use.
//
// Packages origin, pages and query each offer a [Source]. Open a [File] there, and read it with [Reader].
// These interfaces never gain a method: a new ability is a new one, as [Keeper] and [Desk] are.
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
	// List describes all that a folder holds.
	List(ctx context.Context, path string) ([]Info, error)
	// Open returns the present version of a file, and may fetch it.
	Open(ctx context.Context, path string) (File, error)
	// Close ends all fetches. It comes before the tree is closed.
	Close() error
}

// Info describes a file or a folder.
type Info struct {
	// Name is the last part of its path.
	Name string
	// Folder is false for a file.
	Folder bool
	// Size may be 0 until the file has been opened.
	Size int64
	// Modified is zero if it is not known.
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
	// Info describes this version.
	Info() Info
	// ReadAt is short only with [io.EOF] or another error.
	ReadAt(ctx context.Context, dst []byte, offset int64) (int, error)
	// Close must be called once.
	Close() error
}

// Keeper is a source whose local copies can be managed. Its methods are for
// files, except that State and SetPinned are asked of folders too.
type Keeper interface {
	// State tells how much is local, and whether it is pinned.
	State(ctx context.Context, path string) (state tree.State, pinned bool, err error)
	// Warm fetches a file now.
	Warm(ctx context.Context, path string) error
	// Evict drops a local copy.
	Evict(ctx context.Context, path string) error
	// SetPinned keeps a local copy from being evicted, or lets it go again.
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
