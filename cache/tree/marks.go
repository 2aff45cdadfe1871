package tree

import (
	"github.com/larderfs/larder/cache/internal/index"
	"github.com/larderfs/larder/cache/internal/record"
	"github.com/larderfs/larder/cache/internal/space"
)

// About what a changed record adds to a commit.
const bytesPerMark = 100

// putShared is Put for a change that the remote must learn of.
func (x *txn) putShared(key string, value []byte, placement index.Placement) {
	x.Fail(x.mark(key, false))
	x.Put(key, value, placement)
}

// deleteShared is Delete for a change that the remote must learn of.
func (x *txn) deleteShared(key string) {
	x.Fail(x.mark(key, true))
	x.Delete(key)
}

// mark notes that a record is about to change.
func (x *txn) mark(key string, deleting bool) error {
	if x.tree.archive == nil || x.tree.importing {
		return nil
	}
	markKey, generation := record.MarkTable+key, x.tree.generation
	stored, err := x.Get(markKey)
	if err != nil {
		return err
	}
	if stored == nil {
		old, err := x.Get(key)
		if err != nil || (old == nil && deleting) {
			return err
		}
		x.Put(markKey, record.Mark{Generation: generation, New: old == nil}.Encode(), index.Scattered)
		return x.countMarks(1)
	}
	switch mark, err := record.DecodeMark(stored); {
	case err != nil:
		return err
	case mark.Generation != generation:
		x.Put(markKey, record.Mark{Generation: generation}.Encode(), index.SameSize)
	case mark.New && deleting:
		x.Delete(markKey)
		return x.countMarks(-1)
	}
	return nil
}

func (x *txn) countMarks(delta int64) error {
	totals, err := x.totals()
	if err == nil {
		totals.Marks += delta
	}
	return err
}

// clearMarks removes the marks that a cut's commit has made needless.
func (t *Tree) clearMarks(generation uint64) error {
	for from := record.MarkTable; from != ""; {
		var next string
		err := t.tryUpdate(space.Upkeep, func(x *txn) error {
			var sent []string
			seen := 0
			next = ""
			err := scanDecoded(x, record.MarkTable, from, record.DecodeMark, func(key string, mark record.Mark) bool {
				if seen++; seen > 2*batchChanges {
					next = key
				} else if mark.Generation <= generation {
					sent = append(sent, key)
				}
				return next == ""
			})
			for _, key := range sent {
				x.Delete(key)
			}
			if err != nil || len(sent) == 0 {
				return err
			}
			return x.countMarks(-int64(len(sent)))
		})
		if err != nil {
			return err
		}
		from = next
	}
	return nil
}

func (x *txn) head() (record.Head, error) {
	value, err := x.required(record.HeadKey, "the record of the last commit")
	if err != nil {
		return record.Head{}, err
	}
	return record.DecodeHead(value)
}

func (t *Tree) head() (head record.Head, err error) {
	err = t.view(func(x *txn) (err error) {
		head, err = x.head()
		return err
	})
	return head, err
}

func (x *txn) changeHead(change func(*record.Head)) error {
	head, err := x.head()
	if err == nil {
		change(&head)
		x.Put(record.HeadKey, head.Encode(), index.SameSize)
	}
	return err
}

func (t *Tree) changeHead(change func(*record.Head)) error {
	return t.tryUpdate(space.Upkeep, func(x *txn) error { return x.changeHead(change) })
}

// unsentRecords counts the records that the remote lacks; at least 1 if it has had none yet.
func (t *Tree) unsentRecords() (count int64, err error) {
	if t.archive == nil {
		return 0, nil
	}
	err = t.view(func(x *txn) error {
		head, err := x.head()
		if err != nil {
			return err
		}
		totals, err := x.totals()
		if err != nil {
			return err
		}
		if count = totals.Marks; head.Checkpoint == 0 {
			count = max(count, totals.Inodes)
		}
		return nil
	})
	return count, err
}

// unsentData is the live bytes of the packs that are not uploaded.
func (t *Tree) unsentData() (bytes int64, err error) {
	if t.archive == nil {
		return 0, nil
	}
	survey, err := t.surveyPacks(notClean)
	for _, p := range survey {
		if p.Stage == record.Unsent {
			bytes += p.Live
		}
	}
	return bytes, err
}

// Unsent says whether an inode has changes that the remote lacks. With no remote it has none.
func (t *Tree) Unsent(ino Ino) (unsent bool, err error) {
	err = t.viewInode(ino, func(x *txn, n *inode) (err error) {
		if t.archive == nil {
			return nil
		}
		head, err := x.head()
		if err != nil {
			return err
		}
		mark, err := x.Get(record.MarkTable + n.key(record.InodeTable))
		f := t.files.get(ino)
		unsent = mark != nil || head.Checkpoint == 0 || (f != nil && f.hasBuffered())
		return err
	})
	return unsent, t.note(err)
}
