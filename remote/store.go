// Package remote reaches the storage behind a cache: a folder, or an S3 bucket.
//
// [Open] returns a [Store] that retries, times out and limits itself. Only a
// definite answer means that an object is absent; any other failure says
// nothing about what is stored.
//
// A cache takes its remote as a URL, and opens it itself. Use this package to check
// a URL with [Canonical], or to match the errors that a cache passes on.
package remote

import (
	"context"
	"errors"
	"time"
)

// Errors to match with [errors.Is].
var (
	// ErrNotFound means that the remote is there, and the object is not.
	ErrNotFound = errors.New("the object is not on the remote")
	// ErrExists means that Create lost. It may have lost to its own first try, whose reply never came.
	ErrExists = errors.New("the object is on the remote already")
	// ErrNoPlace means that the bucket or the folder itself is missing.
	ErrNoPlace = errors.New("the remote's bucket or folder does not exist")
	// ErrDenied means that the credentials are missing or refused.
	ErrDenied = errors.New("the remote refused access")
	// ErrNoCreateOnly means that the store cannot keep two writers from creating one object.
	ErrNoCreateOnly = errors.New("the store has no create-only writes, so two machines could overwrite each other's commits")
)

// Object is an entry of a listing.
type Object struct {
	// Name includes its folder.
	Name string
	// Size is in bytes.
	Size int64
	// Stored is when it was written, by the remote's clock, or zero if that is not known.
	Stored time.Time
}

// Store holds named objects. A name is lower-case letters, digits, "-" and
// ".", optionally after one such folder and a slash. An object appears whole
// or not at all, and is durable once its call returns. A Store is safe for
// concurrent use, keeps no buffer after a call, and its errors hold no credential.
type Store interface {
	// Get returns a whole object, of at most 64 MiB.
	Get(ctx context.Context, name string) ([]byte, error)
	// ReadAt fills dst from an offset on. It is short, with no error, only at the object's end.
	ReadAt(ctx context.Context, name string, dst []byte, offset int64) (int, error)
	// Put stores an object, replacing any other of that name.
	Put(ctx context.Context, name string, data []byte) error
	// Create stores an object unless the name is taken: [ErrExists].
	Create(ctx context.Context, name string, data []byte) error
	// Delete removes an object. It succeeds if there is none.
	Delete(ctx context.Context, name string) error
	// List returns, in order, all objects directly in a folder whose full names
	// sort behind after, or an error. For the folder "" it lists the top, where
	// it also shows each folder as a name ending in a slash, and foreign names.
	List(ctx context.Context, folder, after string) ([]Object, error)
}

// Marker is the object that every Larder remote has, written before any but those in [KeysFolder].
const Marker = "larder"

// KeysFolder holds the wrapped keys.
const KeysFolder = "keys"

// Options configures [Open].
type Options struct {
	// UploadLimit is in bytes a second, over all uploads together. 0 is no limit.
	UploadLimit int64
	// SingleWriter promises that nothing else writes there. Create then looks first, and needs no help from the store.
	SingleWriter bool
	// OnRequest is told of each try that ran to its end. It must not block.
	OnRequest func(Request)
}

// Request is one try at a call of a [Store].
type Request struct {
	// Kind is "get", "read", "put", "create", "delete" or "list".
	Kind string
	// Took is the time of this try alone.
	Took time.Duration
	// Failed is false for [ErrNotFound] and [ErrExists], which are answers.
	Failed bool
}
