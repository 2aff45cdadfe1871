// Package index is a sealed, ordered, transactional record store that never
// takes room which the ledger has not granted.
//
// A transaction is one journal record, and waits in memory until a fold moves
// it into a bbolt file. The journal holds resulting records, so replaying it
// is harmless, and a fold can go in steps as small as the room allows.
package index

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	bolt "go.etcd.io/bbolt"

	"github.com/larderfs/larder/cache/internal/codec"
	"github.com/larderfs/larder/cache/internal/disk"
	"github.com/larderfs/larder/cache/internal/journal"
	"github.com/larderfs/larder/cache/internal/space"
	"github.com/larderfs/larder/crypto"
)

// Journal bytes at which a fold starts, and at which writers wait for it.
const (
	foldAt = 4 << 20
	waitAt = 2 * foldAt
)

// Errors of a transaction that was not tried.
var (
	ErrClosed   = errors.New("the store is closed")
	ErrReadOnly = errors.New("the store is read-only")
)

var errFoldFirst = errors.New("too many changes wait for a fold")

// NoRoomError means that the ledger refused a transaction, even after a fold.
type NoRoomError struct{ Need int64 }

func (e *NoRoomError) Error() string { return fmt.Sprintf("no room for %d bytes of records", e.Need) }

// Index is safe for concurrent use. Views run beside each other, updates alone.
type Index struct {
	options Options
	tables  [256]Table
	// looping marks the tables that bbolt must not be let into.
	looping [256]bool
	box     *crypto.Box
	journal *journal.Journal
	recent  recent
	// failure ends all writing: after a failed sync, or on a damaged file,
	// nobody knows what a further write would build on.
	failure  atomic.Pointer[error]
	foldWish chan struct{}

	// foldMu is held by whatever writes or verifies the file. It is taken before mu.
	foldMu  sync.Mutex
	summary summary

	mu       sync.RWMutex
	db       *bolt.DB // nil once closed
	active   *layer
	frozen   *layer // being folded, or nil
	snapshot *Snapshot
	serial   uint64
	payload  []byte
	fileSize int64
	inUse    int64 // the file's pages that are not free
	tight    int64 // the most that a fresh copy takes
	headroom int64
	charged  int64
}

// View runs read on a consistent state.
func (ix *Index) View(read func(*Tx) error) error {
	ix.mu.RLock()
	defer ix.mu.RUnlock()
	if ix.db == nil {
		return ErrClosed
	}
	tx := &Tx{ix: ix}
	defer tx.end()
	return read(tx)
}

// Update runs change, maybe more than once, and commits all of it or nothing.
// What it committed survives the process; see [Index.Sync] for more.
func (ix *Index) Update(priority space.Priority, change func(*Tx) error) error {
	mayWait := true
	for {
		foldHelps, err := ix.tryUpdate(priority, mayWait, change)
		if !foldHelps {
			return err
		}
		foldErr := ix.fold(priority == space.Upkeep)
		if foldErr != nil && (priority != space.Upkeep || !errors.Is(err, errFoldFirst)) {
			return foldErr
		}
		mayWait = false // a deletion goes on even if the disk is too full to fold
	}
}

func (ix *Index) tryUpdate(priority space.Priority, mayWait bool, change func(*Tx) error) (foldHelps bool, err error) {
	ix.mu.Lock()
	defer ix.mu.Unlock()
	if err := ix.writable(); err != nil {
		return false, err
	}
	before := ix.active.cost
	// While the disk is full, the journal must leave the ballast's room to the fold.
	if mayWait && (before.journaled > waitAt || (before.journaled > ix.options.Plan.Ballast/8 && ix.options.Ballast.Spent())) {
		return true, errFoldFirst
	}
	ix.serial++
	tx := &Tx{ix: ix, serial: ix.serial}
	defer tx.end()
	err = change(tx)
	if tx.end(); err == nil { // a fold may be waiting for this reader
		err = ix.commit(tx, priority)
	}
	if err != nil {
		tx.rollBack()
		ix.active.cost = before
		ix.recharge()
		_, noRoom := errors.AsType[*NoRoomError](err)
		noRoom = noRoom || (priority == space.Upkeep && errors.Is(err, disk.ErrFull))
		return noRoom && (before.journaled > 0 || ix.frozen != nil), err
	}
	for _, hook := range tx.hooks {
		hook()
	}
	return false, nil
}

func (ix *Index) commit(tx *Tx, priority space.Priority) error {
	if tx.err != nil || len(tx.undo) == 0 {
		return tx.err
	}
	ix.payload = tx.encode(ix.payload[:0])
	need := ix.charge(len(ix.payload)) - ix.charged
	if !ix.options.Ledger.Take(need, priority) {
		return &NoRoomError{need}
	}
	ix.charged += need
	write := func() error { return ix.journal.Append(ix.payload) }
	var err error
	if priority == space.Upkeep {
		err = ix.options.Ballast.Spend(write)
	} else if err = errors.Join(ix.options.Ballast.Restore(), ix.growHeadroom()); err == nil {
		err = write()
	}
	if err != nil {
		return err
	}
	if ix.active.cost.journaled += int64(len(ix.payload)); ix.active.cost.journaled > foldAt {
		select {
		case ix.foldWish <- struct{}{}:
		default:
		}
	}
	return nil
}

// fileRoom is how large the file may get while all that waits is folded.
func (ix *Index) fileRoom() int64 {
	need := ix.inUse + ix.options.Plan.Scratch + ix.active.cost.growth(ix.inUse)
	if ix.frozen != nil {
		need += ix.frozen.cost.growth(ix.inUse)
	}
	return max(ix.fileSize+ix.headroom, need)
}

// charge is what the ledger must hold for the index, with one more journal payload.
func (ix *Index) charge(payload int) int64 {
	return ix.fileRoom() + max(ix.journal.Footprint(payload), ix.options.Plan.Journal)
}

func (ix *Index) recharge() {
	now := ix.charge(0)
	ix.options.Ledger.Add(now - ix.charged)
	ix.charged = now
}

// Writable says why updates fail, if they all do.
func (ix *Index) Writable() error {
	ix.mu.RLock()
	defer ix.mu.RUnlock()
	return ix.writable()
}

func (ix *Index) writable() error {
	switch {
	case ix.db == nil:
		return ErrClosed
	case ix.options.ReadOnly:
		return ErrReadOnly
	}
	return ix.Failure()
}

// Failure is the damage or the failed sync that ended writing, if any.
func (ix *Index) Failure() error {
	if err := ix.failure.Load(); err != nil {
		return *err
	}
	return nil
}

func (ix *Index) fail(err error) error {
	if err != nil {
		ix.failure.CompareAndSwap(nil, &err)
	}
	return err
}

func (ix *Index) noteDamage(err error) error {
	if errors.Is(err, codec.ErrDamaged) {
		return ix.fail(err)
	}
	return err
}

// Sync makes all updates so far survive a power cut.
func (ix *Index) Sync() error { return ix.sync(false) }

// SyncForDeletion is Sync, after which the data that those updates freed may be deleted.
func (ix *Index) SyncForDeletion() error {
	ix.foldMu.Lock() // nothing is deleted on the word of a file that is still being verified
	defer ix.foldMu.Unlock()
	return ix.sync(true)
}

func (ix *Index) sync(firm bool) error {
	if err := ix.Writable(); err != nil {
		return err
	}
	return ix.fail(ix.journal.Sync(ix.options.SyncData, firm))
}

// Verify checks the whole file again, and ends all writing if it is damaged.
func (ix *Index) Verify() error {
	ix.foldMu.Lock()
	defer ix.foldMu.Unlock()
	if ix.db == nil {
		return ErrClosed
	}
	return ix.noteDamage(ix.verify())
}

// Usage is the room that the index and the journal take.
type Usage struct {
	// OnDisk is their files.
	OnDisk int64
	// Needed is what they would take once the file has given up the free pages that it can.
	Needed int64
}

// Usage reports the room taken now.
func (ix *Index) Usage() Usage {
	ix.mu.RLock()
	defer ix.mu.RUnlock()
	usage := Usage{OnDisk: disk.Footprint(ix.options.Folder, ix.fileSize+ix.headroom) + ix.journal.Footprint(0), Needed: ix.fileSize}
	if canShrink := ix.tight <= ix.fileSize-ix.inUse+ix.options.Plan.Margin(space.Growth); canShrink {
		usage.Needed = min(ix.fileSize, max(ix.inUse, ix.tight))
	} else {
		usage.Needed = max(ix.inUse, ix.fileSize-ix.options.Plan.Scratch)
	}
	return usage
}
