package index

import (
	"errors"
	"slices"

	bolt "go.etcd.io/bbolt"

	"github.com/larderfs/larder/cache/internal/codec"
	"github.com/larderfs/larder/cache/internal/disk"
	"github.com/larderfs/larder/cache/internal/journal"
	"github.com/larderfs/larder/cache/internal/space"
	"github.com/larderfs/larder/crypto"
)

// A larger file is verified in the background, so that starting stays quick.
const verifyAtOnce = 128 << 20

// Table describes the records whose keys start with one byte, which is not 0.
type Table struct {
	Prefix  byte
	KeySize int
	// Ordered says that new keys mostly come in ascending order.
	Ordered bool
}

// Options ties an index to its store.
type Options struct {
	Folder  disk.Folder
	Key     *crypto.MasterKey
	Tables  []Table
	Plan    space.Plan
	Ledger  *space.Ledger
	Ballast *space.Ballast

	ReadOnly bool
	// Salvage opens a damaged index for what can still be read. It needs ReadOnly.
	Salvage bool

	// SyncData makes all data that records name durable.
	SyncData func() error
	// CheckData is asked at start-up about each transaction that may not have
	// been synced. It returns [journal.ErrTorn] if its data is incomplete.
	CheckData func([]Change) error
}

// Create writes an empty index.
func Create(o Options) error {
	if err := disk.RemoveIfThere(o.Folder, tempName); err != nil {
		return err
	}
	err := o.Folder.Direct(tempName, func(path string) error {
		db, err := openBolt(path, false)
		if err != nil {
			return err
		}
		box := o.Key.Box("index", nil)
		err = db.Update(func(tx *bolt.Tx) error {
			for _, table := range append([]Table{{Prefix: summaryKey[0]}}, o.Tables...) {
				if _, err := tx.CreateBucket([]byte{table.Prefix}); err != nil {
					return err
				}
			}
			return summary{}.store(tx, box)
		})
		return errors.Join(err, db.Close())
	})
	if err != nil {
		return err
	}
	if err := o.Folder.Rename(tempName, FileName); err != nil {
		return err
	}
	return o.Folder.SyncDir(".")
}

// Open verifies the file and replays the journal. It changes nothing if either
// is damaged. cut says that changes which were never synced had to be dropped.
func Open(o Options) (ix *Index, cut bool, err error) {
	ix = &Index{options: o, box: o.Key.Box("index", nil), active: &layer{}, foldWish: make(chan struct{}, 1)}
	for _, table := range o.Tables {
		ix.tables[table.Prefix] = table
	}
	if ix.db, err = openFile(o.Folder, o.ReadOnly); err != nil {
		return nil, false, err
	}
	if cut, err = ix.recover(); err != nil {
		if ix.journal != nil {
			err = errors.Join(err, ix.journal.Close())
		}
		return nil, false, errors.Join(err, ix.db.Close())
	}
	if ix.fileSize > verifyAtOnce {
		ix.foldMu.Lock()
		go func() {
			defer ix.foldMu.Unlock()
			ix.mapAhead()
			_ = ix.fail(ix.verify()) // reported through Failure
		}()
	}
	return ix, cut, nil
}

func openFile(folder disk.Folder, readOnly bool) (db *bolt.DB, err error) {
	// bbolt would make a missing or empty file a new database.
	start, err := disk.ReadFile(folder, FileName, 4*pageSize)
	if errors.Is(err, disk.ErrMissing) || (err == nil && len(start) < 4*pageSize) {
		return nil, damaged("its file is missing or cut short")
	} else if err != nil {
		return nil, err
	}
	err = folder.Direct(FileName, func(path string) (err error) {
		db, err = openBolt(path, readOnly)
		return err
	})
	return db, err
}

func (ix *Index) verify() error { return verifyFile(ix.db, ix.summary, len(ix.options.Tables)) }

func (ix *Index) recover() (cut bool, err error) {
	o := ix.options
	// Without Salvage, verifying refuses a loop in any other table.
	if ix.looping, err = findLoops(ix.db, o.Salvage); err != nil {
		return false, err
	}
	err = guard(func() error {
		if ix.looping[summaryKey[0]] {
			return damaged("its pages form a loop")
		}
		return ix.db.View(func(tx *bolt.Tx) (err error) {
			ix.summary, err = loadSummary(tx, ix.box)
			return err
		})
	})
	if err := ix.tolerate(err); err != nil {
		return false, err
	}
	ix.tight = ix.summary.tightSize()
	if ix.fileSize, ix.inUse, err = measureFile(ix.db); err != nil {
		return false, err
	}
	if ix.fileSize <= verifyAtOnce {
		if err := ix.tolerate(ix.verify()); err != nil {
			return false, err
		}
	}
	var found journal.Recovery
	if ix.journal, found, err = journal.Open(o.Folder, o.Key, ix.summary.folded, ix.replay); err != nil {
		return false, err
	}
	if err := ix.tolerate(found.Damage); err != nil {
		return false, err
	}
	if !o.ReadOnly {
		// A killed process may have renamed or committed the file without syncing it.
		err := errors.Join(ix.db.Sync(), disk.RemoveIfThere(o.Folder, tempName), o.Folder.SyncDir("."), ix.adoptHeadroom())
		if err != nil {
			return false, err
		}
		if err := o.Ballast.Spend(func() error { return ix.journal.Repair(found) }); err != nil {
			return false, err
		}
	}
	ix.recharge()
	return found.Cut, nil
}

func (ix *Index) tolerate(err error) error {
	if ix.options.Salvage && errors.Is(err, codec.ErrDamaged) {
		_ = ix.fail(err) // reported through Failure
		return nil
	}
	return err
}

func (ix *Index) replay(payload []byte, durable bool) error {
	changes, err := DecodeChanges(payload)
	if err != nil {
		return err
	}
	// No fold could take such a record. Salvage folds nothing.
	if !ix.options.Salvage && slices.ContainsFunc(changes, func(c Change) bool { return ix.tables[c.Key[0]].Prefix == 0 }) {
		return codec.Damaged("the journal", "it holds a record of an unknown table")
	}
	if !durable {
		if err := ix.options.CheckData(changes); err != nil {
			return err
		}
	}
	for _, c := range changes {
		ix.active.set(c.Key, c.Value, c.placement, 0)
	}
	ix.active.cost.journaled += int64(len(payload))
	return nil
}

// repeatSummary commits once more with no change. bbolt falls back to the
// commit before the last if a first page is damaged; then nothing is lost.
func repeatSummary(db *bolt.DB, box *crypto.Box, s summary) error {
	return guard(func() error { return db.Update(func(tx *bolt.Tx) error { return s.store(tx, box) }) })
}

// Close folds what it can and closes the files. It fails if updates may not be durable.
func (ix *Index) Close() error {
	var err error
	if !ix.options.ReadOnly {
		// What cannot be folded for lack of room is safe in the journal.
		if err = ix.Sync(); err == nil {
			_ = ix.Fold()
			err = ix.Failure()
		}
	}
	return errors.Join(err, ix.close(true))
}

// Abandon closes the files without writing to them.
func (ix *Index) Abandon() error { return ix.close(false) }

func (ix *Index) close(clean bool) error {
	ix.foldMu.Lock()
	defer ix.foldMu.Unlock()
	ix.mu.Lock()
	defer ix.mu.Unlock()
	if ix.db == nil {
		return ErrClosed
	}
	if clean && ix.writable() == nil {
		ix.db.MaxSize = int(ix.fileRoom())
		// Only a precaution, and a full disk may refuse it.
		_ = ix.options.Folder.Direct(FileName, func(string) error { return repeatSummary(ix.db, ix.box, ix.summary) })
	}
	err := errors.Join(ix.journal.Close(), ix.db.Close())
	ix.db = nil
	return err
}
