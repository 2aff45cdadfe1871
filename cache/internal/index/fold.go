package index

import (
	"errors"
	"fmt"
	"os"
	"syscall"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/larderfs/larder/cache/internal/codec"
	"github.com/larderfs/larder/cache/internal/disk"
)

// The most that one step of a fold copies, which bounds its memory.
const maxStepSize = 8 << 20

var errNoScratch = fmt.Errorf("the index has no room to fold one record: %w", syscall.ENOSPC)

// FoldWish signals when enough has changed for a fold to be worth its cost.
func (ix *Index) FoldWish() <-chan struct{} { return ix.foldWish }

// Fold moves all updates so far from the journal into the file.
func (ix *Index) Fold() error { return ix.fold(false) }

// fold may spend the ballast only for a deletion, which has no other way on.
func (ix *Index) fold(forDeletion bool) error {
	ix.foldMu.Lock()
	defer ix.foldMu.Unlock()
	if err := ix.Writable(); err != nil {
		return err
	}
	if ix.frozen != nil { // left by a fold that failed
		if err := ix.foldFrozen(forDeletion); err != nil {
			return err
		}
	}
	if err := ix.freeze(); err != nil || ix.frozen == nil {
		return err
	}
	return ix.foldFrozen(forDeletion)
}

func (ix *Index) freeze() error {
	ix.mu.Lock()
	defer ix.mu.Unlock()
	if err := ix.dropHeadroom(); err != nil || ix.active.cost.journaled == 0 {
		return err
	}
	ix.active.end = ix.journal.Rotate()
	ix.frozen, ix.active = ix.active, &layer{}
	return nil
}

func (ix *Index) foldFrozen(forDeletion bool) error {
	if err := ix.sync(true); err != nil {
		return err
	}
	changes := make([]Change, 0, len(ix.frozen.records))
	ix.frozen.keys.Scan(func(key string) bool {
		changes = append(changes, Change{Key: key, Value: ix.frozen.records[key].value})
		return true
	})
	if err := ix.noteDamage(ix.foldChanges(changes, forDeletion)); err != nil {
		return err
	}
	err := ix.journal.DropBefore(ix.frozen.end)
	ix.mu.Lock()
	defer ix.mu.Unlock()
	ix.frozen = nil
	ix.recent.clear()
	return errors.Join(err, ix.measure())
}

func (ix *Index) foldChanges(changes []Change, forDeletion bool) error {
	for limit := len(changes); ; {
		var done int
		step := func() (err error) {
			done, err = ix.foldStep(changes[:min(limit, len(changes))], len(changes))
			return err
		}
		err := step()
		if forDeletion && errors.Is(err, disk.ErrFull) {
			err = ix.options.Ballast.Spend(step)
		}
		if errors.Is(err, bolterrors.ErrMaxSizeReached) {
			err = errNoScratch
		}
		if (errors.Is(err, errNoScratch) || errors.Is(err, disk.ErrFull)) && done > 1 {
			limit = done / 2
			continue
		}
		if changes = changes[done:]; err != nil || len(changes) == 0 {
			return err
		}
		limit = min(2*limit, len(changes))
	}
}

// foldStep commits as many changes as fit the scratch room, and says how many
// it took. left is how many the whole fold has left.
func (ix *Index) foldStep(changes []Change, left int) (done int, err error) {
	// Taking the lock waits for the views that still read the pages which the last step freed.
	ix.mu.Lock()
	room := ix.fileRoom() - ix.headroom
	ix.mu.Unlock()
	size, inUse, err := measureFile(ix.db)
	if err != nil {
		return 0, err
	}
	ix.db.MaxSize = int(max(size, min(room, inUse+ix.options.Plan.Scratch)))
	sum := ix.summary
	err = ix.updateFile(func(tx *bolt.Tx) (err error) {
		if done, err = ix.apply(tx, changes, &sum); err != nil {
			return err
		}
		if done == left {
			sum.folded = ix.frozen.end
		}
		return sum.store(tx, ix.box)
	})
	if err == nil {
		ix.summary = sum
	}
	return done, err
}

// updateFile commits one bbolt transaction. It ends all writing if the commit
// fails in a way that leaves the file's state unknown.
func (ix *Index) updateFile(change func(*bolt.Tx) error) error {
	err := ix.options.Folder.Direct(FileName, func(string) error {
		return guard(func() error { return ix.db.Update(change) })
	})
	if errors.Is(err, bolterrors.ErrMaxSizeReached) || errors.Is(err, disk.ErrFull) {
		return err
	}
	return ix.fail(err)
}

func (ix *Index) apply(tx *bolt.Tx, changes []Change, sum *summary) (done int, err error) {
	budget := min(ix.options.Plan.Scratch, maxStepSize) * 3 / 4
	if ix.options.Ballast.Spent() {
		budget = min(budget, ix.options.Plan.Ballast/4)
	}
	var deletions [256]int
	var added int64
	for _, c := range changes {
		done++
		key, table := []byte(c.Key), c.Key[0]
		bucket := tx.Bucket(key[:1])
		var sealed []byte
		if c.Value == nil {
			deletions[table]++
		} else {
			deletions[table]--
			sealed = ix.box.Seal(nil, c.Value, key)
			added += int64(elementSize + len(key) + len(sealed))
		}
		bucket.FillPercent = fillFor(ix.tables[table], deletions[table] > 0)
		if err := storeValue(bucket, key, sealed, sum); err != nil {
			return done, err
		}
		if stats := tx.Stats(); stats.GetNodeCount()*pageSize+2*added > budget {
			break
		}
	}
	return done, nil
}

// fillFor says where bbolt splits a page. It merges pages under half of that,
// so the fullest setting is the one that frees pages when records go.
func fillFor(table Table, shrinking bool) float64 {
	switch {
	case shrinking:
		return 1
	case table.Ordered:
		return 0.9
	}
	return bolt.DefaultFillPercent
}

// measure needs foldMu and mu.
func (ix *Index) measure() error {
	size, inUse, err := measureFile(ix.db)
	if err == nil {
		ix.fileSize, ix.inUse, ix.tight = size, inUse, ix.summary.tightSize()
	}
	ix.recharge()
	return err
}

func measureFile(db *bolt.DB) (size, inUse int64, err error) {
	info, err := os.Stat(db.Path())
	if errors.Is(err, os.ErrNotExist) {
		return 0, 0, codec.Damaged("the index", "its file is missing")
	} else if err != nil {
		return 0, 0, &disk.Error{Cause: err}
	}
	err = db.View(func(tx *bolt.Tx) error {
		stats := db.Stats()
		inUse = tx.Size() - int64(stats.FreePageN+stats.PendingPageN)*pageSize
		return nil
	})
	return info.Size(), inUse, err
}
