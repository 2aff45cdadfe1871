// Package tree is Larder's store as a POSIX tree of inodes: what a filesystem
// front end is built on. To keep objects by name, use package cache instead.
// [Open] returns a [Tree], whose inodes are reached from [Root] by [Tree.Lookup].
//
// A change of names or attributes survives the process once its call returns,
// and written bytes do once [File.Flush] or [File.Close] returns. Both survive
// a power cut after [File.Sync] or [Tree.Sync]. All survive the loss of
// the machine after [Tree.Send]. A read gives the right bytes or an error.
// The cache folder never takes more room than its limit.
//
// An error that has a POSIX name matches that [syscall.Errno]. Any other is a
// failure of the store, which a filesystem reports as EIO. Permissions are
// stored, and left to the caller to check. A context ends a wait for the
// remote, and nothing else. All methods are safe for concurrent use.
package tree

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/larderfs/larder/cache/internal/archive"
	"github.com/larderfs/larder/cache/internal/disk"
	"github.com/larderfs/larder/cache/internal/index"
	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/cache/internal/record"
	"github.com/larderfs/larder/cache/internal/shelf"
	"github.com/larderfs/larder/cache/internal/space"
	"github.com/larderfs/larder/cache/internal/tier"
	"github.com/larderfs/larder/crypto"
)

// Ino is an inode's number. It lasts as long as the inode, and is never reused.
type Ino uint64

// The folders that every tree has.
const (
	Root Ino = 1
	// Partial holds unfinished files, which are never evicted.
	Partial Ino = 2
	// Queries holds the files that users save beside cached queries, which are never evicted either.
	Queries Ino = 3
	// FirstIno is the least number of any other inode. Those between are free for the caller's own.
	FirstIno Ino = 64
)

// Tree is an open store.
type Tree struct {
	// Locks are taken in this order: openFile.order, piece.mu, roomMu, evictMu, the shelves, the
	// index, files.mu, openFile.mu. Making room never waits for a file or the remote,
	// and sending never waits for a file.

	options  Options
	log      *slog.Logger
	folder   disk.Folder
	unlock   func() error
	plan     space.Plan
	ledger   *space.Ledger
	ballast  *space.Ballast
	index    *index.Index
	packs    *pack.Store
	tiers    *tier.Chain
	names    *crypto.Hasher
	contents *crypto.Hasher

	shelves    *shelf.Store
	shelfNames *crypto.Hasher

	identity identity
	// These are nil if there is no remote.
	archive *archive.Archive
	remote  *tier.Remote
	uplink  *uplink
	// writer names this mount on the remote, and home the cache.
	writer, home uint64
	// generation and unseeded are the head's, and imports counts steps of merging, all under the index's lock.
	generation record.Generation
	unseeded   bool
	imports    uint64
	// touchesLeft is the key from which a purge goes on, also under that lock.
	touchesLeft string
	// gaveUpAt is the generation of the last round that was given up as mostly deleted.
	gaveUpAt atomic.Uint64
	// evictMu is held by whatever drops clean blocks.
	evictMu       sync.Mutex
	evictedBlocks atomic.Int64
	pins          pins
	maintenance   chan struct{} // held for a long job

	files    files
	buffered atomic.Int64  // memory in write buffers
	sealers  chan struct{} // bounds the chunks being sealed at once

	// roomMu is held by whatever frees room, which needs the margins to itself.
	roomMu  sync.Mutex
	victims []victim

	orphansWait atomic.Bool // there may be orphans to purge
	packsFreed  atomic.Bool // packs have lost chunks since the last tick
	problems    problems

	closing atomic.Bool
	// ctx ends when the tree closes.
	ctx        context.Context
	cancel     context.CancelFunc
	syncWish   chan struct{}
	background sync.WaitGroup
}

// untouched says that nothing may be written to the folder. A read-only tree with a remote still caches.
func (t *Tree) untouched() bool { return t.options.untouched(t.identity.store) }

// Sync makes all that was written or changed so far survive a power cut.
func (t *Tree) Sync() error {
	if t.untouched() {
		return nil
	}
	if t.uplink != nil { // uploads can use the cores while this waits for the disk
		t.uplink.burst.end()
	}
	t.report(t.shelves.Sync()) // for the sake of pins; a failure loses none of the user's own
	return t.note(errors.Join(t.flushAll(), t.saveUses(), t.index.Sync()))
}

// SyncNames is Sync for names and attributes, which is what fsync of a folder promises.
func (t *Tree) SyncNames() error {
	if t.untouched() {
		return nil
	}
	return t.note(t.index.Sync())
}

// Close makes everything durable and releases the folder. It does not wait for
// the remote: what is unsent goes after the next Open. Open files stop working.
func (t *Tree) Close() error {
	if t.closing.Swap(true) {
		return ErrClosed
	}
	err := t.flushAll()
	t.cancel()
	t.maintenance <- struct{}{}
	defer func() { <-t.maintenance }()
	if t.background.Wait(); t.remote != nil {
		t.remote.Close()
		t.uplink.turn <- struct{}{}
		defer func() { <-t.uplink.turn }()
	}
	t.roomMu.Lock()
	defer t.roomMu.Unlock()
	if t.index.Writable() == nil {
		// Whatever of this fails loses nothing, and is done after the next start.
		t.report(errors.Join(t.saveUses(), t.purgeOrphans(true), t.dropDeadPacks(), t.shelves.Sync()))
	}
	err = errors.Join(err, t.index.Close())
	t.packs.Close()
	t.shelves.Packs.Close()
	return t.note(errors.Join(err, t.unlock()))
}
