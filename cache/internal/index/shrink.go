package index

import (
	"errors"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/larderfs/larder/cache/internal/disk"
	"github.com/larderfs/larder/cache/internal/space"
)

const (
	tempName   = FileName + disk.TempSuffix
	fixedPages = 16 * pageSize
)

// tightSize bounds the size of a fresh copy.
func (s summary) tightSize() int64 { return s.bytes + s.bytes/4 + fixedPages }

// Shrink replaces the file with a tight copy, since bbolt never gives pages
// back. It does so if that frees a share of at least 1/divisor and the copy
// fits, and says whether the file got smaller.
func (ix *Index) Shrink(divisor int64) (bool, error) {
	ix.foldMu.Lock()
	defer ix.foldMu.Unlock()
	if err := ix.Writable(); err != nil {
		return false, err
	}
	before, room := ix.fileSize, ix.summary.tightSize()
	if before-room < max(before/divisor, fixedPages) {
		return false, nil
	}
	taken, fits, err := ix.takeRoomForCopy(room)
	if !fits {
		return false, err
	}
	defer ix.options.Ledger.Add(-taken)
	if err := ix.copyFile(room); err != nil {
		if errors.Is(err, bolterrors.ErrMaxSizeReached) {
			err = nil
		}
		return false, errors.Join(ix.noteDamage(err), disk.RemoveIfThere(ix.options.Folder, tempName))
	}
	if err := ix.fail(ix.adoptCopy()); err != nil {
		return false, err
	}
	return ix.fileSize < before, nil
}

// takeRoomForCopy asks the ledger, and if that is short makes holes of the file's free pages.
// The ledger goes on counting those, and nothing writes to them before the copy is done with.
func (ix *Index) takeRoomForCopy(room int64) (taken int64, fits bool, err error) {
	ledger := ix.options.Ledger
	if ledger.Take(room, space.Upkeep) {
		return room, true, nil
	}
	if room-(ix.fileSize-ix.inUse) > ledger.Free(space.Upkeep) {
		return 0, false, nil
	}
	holes, err := ix.punchFreePages()
	taken = max(room-holes, 0)
	return taken, err == nil && ledger.Take(taken, space.Upkeep), ix.noteDamage(err)
}

// punchFreePages returns how much less than its size the file takes afterwards.
func (ix *Index) punchFreePages() (int64, error) {
	file, err := ix.options.Folder.Open(FileName)
	if err != nil {
		return 0, err
	}
	ix.mu.Lock() // waits for the views that still read pages which the last fold freed
	db := ix.db
	ix.mu.Unlock()
	err = guard(func() error {
		return db.View(func(tx *bolt.Tx) error {
			for id, start, end := 2, 2, int(tx.Size()/pageSize); id <= end; id++ {
				if page, err := tx.Page(id); err != nil {
					return err
				} else if page != nil && page.Type == "free" {
					continue
				}
				if id > start { // the listing below tells how much of this the disk could do
					_ = file.Punch(int64(start)*pageSize, int64(id-start)*pageSize)
				}
				start = id + 1
			}
			return nil
		})
	})
	entries, listErr := ix.options.Folder.List(".")
	if err = errors.Join(err, listErr, file.Close()); err != nil {
		return 0, err
	}
	for _, e := range entries {
		if e.Name == FileName {
			return ix.fileSize - e.Allocated, nil
		}
	}
	return 0, nil
}

func (ix *Index) copyFile(room int64) error {
	if err := disk.RemoveIfThere(ix.options.Folder, tempName); err != nil {
		return err
	}
	return ix.options.Folder.Direct(tempName, func(path string) error {
		db, err := openBolt(path, false)
		if err != nil {
			return err
		}
		db.MaxSize, db.NoSync = int(room), true
		if err = guard(func() error { return bolt.Compact(db, ix.db, maxStepSize) }); err == nil {
			// The original is about to go, so the copy must be right.
			err = errors.Join(repeatSummary(db, ix.box, ix.summary), db.Sync(),
				verifyFile(db, ix.summary, len(ix.options.Tables)))
		}
		return errors.Join(err, db.Close())
	})
}

func (ix *Index) adoptCopy() error {
	folder := ix.options.Folder
	if err := folder.Rename(tempName, FileName); err != nil {
		return err
	}
	if err := folder.SyncDir("."); err != nil {
		return err
	}
	db, err := openFile(folder, false)
	if err != nil {
		return err
	}
	ix.mu.Lock()
	defer ix.mu.Unlock()
	old := ix.db
	ix.db = db
	return errors.Join(old.Close(), ix.measure())
}
