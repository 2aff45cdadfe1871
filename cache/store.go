// Package cache keeps named objects in an encrypted, hashed, compressed,
// size-bounded folder, with no mount.
//
// It is the same store that "larder mount" shows: an object is a file there,
// and its name is a path that [io/fs.ValidPath] accepts. A folder is open in
// one place at a time.
//
// An object is replaced whole or not at all. It survives the process once
// [Store.Put] or [Writer.Close] returns, and a power cut after [Store.Sync].
// To write one in any order, or across restarts, use [Store.Reserve].
// A read gives the right bytes or an error. A Store is safe for concurrent use.
package cache

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"sync"
	"syscall"

	"github.com/larderfs/larder/cache/tree"
)

// Errors to match with [errors.Is], besides [fs.ErrNotExist] and [fs.ErrInvalid].
var (
	ErrWrongSecret = tree.ErrWrongSecret
	ErrNewerFormat = tree.ErrNewerFormat
	// ErrLocked means that the folder is open or mounted elsewhere.
	ErrLocked  = tree.ErrLocked
	ErrDamaged = tree.ErrDamaged
	ErrClosed  = tree.ErrClosed
	// ErrFull means that the size limit, or the disk, has no room.
	ErrFull error = syscall.ENOSPC
	// ErrBusy means that an unfinished object has a writer already.
	ErrBusy error = syscall.EBUSY
)

// Options configures [Open]. Only Secret is needed.
type Options struct {
	// Secret is a passphrase, or a key file's content without its final newline.
	Secret []byte
	// MaxSize bounds the room that the folder takes: 10 GiB by default, 8 MiB at least.
	MaxSize int64
	// Memory bounds what is kept in memory: 256 MiB by default, 8 MiB at least.
	Memory int64
	// Remote is a folder or an s3:// URL that holds all objects, so that the
	// store need only hold those in use. The store remembers it.
	Remote string
	// SingleWriter promises that no other store writes to the remote, which then needs no create-only writes.
	SingleWriter bool
	// Evict deletes the least recently used objects when a store with no remote is full, instead of giving [ErrFull].
	Evict bool
}

// State says how much of an object the store holds.
type State = tree.State

// The states of an object.
const (
	// Absent means that there is no such object, or that it is only on the remote.
	Absent = tree.Absent
	// Partial means that the rest of it is on the remote, or that it is being written and there is no whole one yet.
	Partial = tree.Unfinished
	Cached  = tree.Cached
)

// Store is an open cache folder.
type Store struct {
	tree *tree.Tree

	mu      sync.Mutex
	writing map[string]int
	// partialNames is held while an unfinished object gains or loses its name or its writer.
	partialNames sync.Mutex
}

// Open opens the store in dir, and creates it if dir is missing or empty.
func Open(dir string, o Options) (*Store, error) {
	t, err := tree.Open(dir, tree.Options{
		Secret: o.Secret, MaxSize: o.MaxSize, Memory: o.Memory, Remote: o.Remote, SingleWriter: o.SingleWriter, Evict: o.Evict,
	})
	if err != nil {
		return nil, &fs.PathError{Op: "open cache", Path: dir, Err: err}
	}
	return &Store{tree: t, writing: map[string]int{}}, nil
}

// Sync makes all finished objects survive a power cut.
func (s *Store) Sync() error { return s.tree.Sync() }

// Send returns once all finished objects are on the remote. It waits through an
// outage for as long as ctx lasts. With no remote it is [Store.Sync].
func (s *Store) Send(ctx context.Context) error { return s.tree.Send(ctx) }

// Exchange is [Store.Send] that also reads what other stores on the remote have published.
// The store does that by itself every 5 s.
func (s *Store) Exchange(ctx context.Context) error { return s.tree.Exchange(ctx) }

// Close syncs and releases the folder. What a [Writer] has not finished is dropped,
// a [PartialObject] stays, and unsent objects are sent after the next Open.
func (s *Store) Close() error { return s.tree.Close() }

// Put stores all that content yields under a name.
func (s *Store) Put(name string, content io.Reader) error {
	w, err := s.Create(name)
	if err != nil {
		return err
	}
	defer w.Abandon()
	if _, err := io.Copy(w, content); err != nil {
		return err
	}
	return w.Close()
}

// Get returns a whole object. [Store.Open] streams one.
func (s *Store) Get(name string) ([]byte, error) { return fs.ReadFile(s.FS(), name) }

// Delete removes an object, and the folders that this leaves empty.
func (s *Store) Delete(name string) error {
	return failed("delete", name, s.delete(name))
}

func (s *Store) delete(name string) error {
	parts, err := split(name)
	if err != nil {
		return err
	}
	folders, err := s.folders(tree.Root, parts[:len(parts)-1], false)
	if err != nil {
		return err
	}
	last := len(parts) - 1
	if err := s.tree.Unlink(folders[last], parts[last]); err != nil {
		return err
	}
	s.prune(tree.Root, parts)
	return nil
}

// State tells whether an object is cached, partial or absent. Asking is no use of it.
func (s *Store) State(name string) (State, error) {
	s.mu.Lock()
	writing := s.writing[name] > 0 // first: a writer that finishes now has its name by the lookup
	s.mu.Unlock()
	for _, top := range []tree.Ino{tree.Root, tree.Partial} {
		attr, err := s.resolve(top, name, true)
		if err == nil && attr.Mode&syscall.S_IFMT == syscall.S_IFREG {
			var state State
			if state, err = s.tree.State(attr.Ino); errors.Is(err, syscall.ESTALE) { // replaced since the lookup
				return s.State(name)
			}
			return state, failed("state", name, err)
		}
		if err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, syscall.ENOTDIR) {
			return Absent, failed("state", name, err)
		}
	}
	if writing {
		return Partial, nil
	}
	return Absent, nil
}

func failed(op, name string, err error) error {
	if err == nil {
		return nil
	}
	if errors.Is(err, syscall.ESTALE) { // deleted between two steps
		err = syscall.ENOENT
	}
	return &fs.PathError{Op: op, Path: name, Err: err}
}
