package tree

import (
	"slices"

	"github.com/larderfs/larder/cache/internal/archive"
	"github.com/larderfs/larder/cache/internal/codec"
	"github.com/larderfs/larder/cache/internal/index"
	"github.com/larderfs/larder/cache/internal/record"
	"github.com/larderfs/larder/cache/internal/space"
)

// About what a changed inode adds to a commit.
const bytesPerMark = 200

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
		x.putHead(head, index.SameSize)
	}
	return err
}

func (x *txn) putHead(head record.Head, placement index.Placement) {
	x.Put(record.HeadKey, head.Encode(), placement)
	x.OnCommit(func() { x.tree.generation, x.tree.unseeded = head.Generation, head.Unseeded })
}

func (t *Tree) changeHead(change func(*record.Head)) error {
	return t.tryUpdate(space.Upkeep, func(x *txn) error { return x.changeHead(change) })
}

// loadHead gives a cache that had no remote its first.
func (t *Tree) loadHead() error {
	return t.tryUpdate(space.Upkeep, func(x *txn) (err error) {
		head := record.Head{Generation: 1, Home: randomToken(), Unseeded: true}
		if !x.has(record.HeadKey) {
			x.putHead(head, index.Scattered)
		} else if head, err = x.head(); err != nil {
			return err
		}
		t.generation, t.unseeded, t.home = head.Generation, head.Unseeded, head.Home
		return nil
	})
}

// attempted says whether a cut is this cache's own. That of a copy of the cache is not, unless it came before the copy.
func attempted(h *record.Head, cut record.Attempt) bool {
	return cut.Generation > 0 && slices.ContainsFunc(h.Attempts[:], func(a record.Attempt) bool {
		return a.Writer == cut.Writer && a.Generation >= cut.Generation
	})
}

// forgetOriginal is told of a cut that is not this cache's own. If one of its earlier mounts has made
// that, this cache is a copy, and the holds of that mount are not its own to drop.
func (t *Tree) forgetOriginal(head *record.Head, cut record.Attempt) error {
	i := slices.IndexFunc(head.Attempts[:], func(a record.Attempt) bool { return a.Writer == cut.Writer })
	if i < 0 || cut.Generation == 0 {
		return nil
	}
	return t.changeHead(func(h *record.Head) { h.Attempts[i] = record.Attempt{} })
}

// checkDescent makes sure that a checkpoint follows from the head, which the commits between may no longer
// show: each cache's last commit must be the one that is known here, or come after the head.
func (t *Tree) checkDescent(head *record.Head, notes []index.Change) error {
	theirs := map[string][]byte{}
	for _, note := range notes {
		theirs[note.Key] = note.Value
	}
	descends := true
	err := t.view(func(x *txn) error {
		return scanDecoded(x, record.MachineTable, "", record.DecodeMachine, func(key string, known record.Machine) bool {
			last, err := record.DecodeMachine(theirs[key])
			descends = err == nil && (last.Number > head.Number || last.Token == known.Token)
			return descends
		})
	})
	if err == nil && !descends {
		return onRemote(ErrRolledBack)
	}
	return err
}

func decodeNotes(c *archive.Commit) ([]index.Change, error) {
	notes, err := index.DecodeChanges(c.Notes)
	if slices.ContainsFunc(notes, func(note index.Change) bool { return !record.IsNoteKey(note.Key) }) {
		err = codec.Damaged("a commit", "it holds a record of an unknown kind")
	}
	return notes, onRemote(err)
}

// advance makes a commit the head, once all else that it holds is applied.
func (t *Tree) advance(c *archive.Commit, notes []index.Change) error {
	for batch := range slices.Chunk(notes, batchChanges/4) {
		err := t.importStep(space.Upkeep, func(x *txn) error {
			for _, note := range batch {
				if note.Value == nil {
					x.Delete(note.Key)
				} else {
					x.Put(note.Key, slices.Clone(note.Value), index.Scattered)
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return t.changeHead(func(h *record.Head) {
		if h.Number, h.Token, h.Epoch = c.Number, c.Token, c.Epoch; c.Checkpointed {
			h.Checkpoint = c.Number
		}
	})
}

// unsentRecords counts the inodes, deletions and moves that the remote lacks.
func (t *Tree) unsentRecords() (count int64, err error) {
	if t.archive == nil {
		return 0, nil
	}
	err = t.view(func(x *txn) error {
		totals, err := x.totals()
		if err != nil {
			return err
		}
		if count = totals.Marks; t.unseeded {
			count = max(count, totals.Inodes)
		}
		return nil
	})
	return count, err
}

// unsentData is the live bytes of the packs that are not on the remote to stay.
func (t *Tree) unsentData() (bytes int64, err error) {
	if t.archive == nil {
		return 0, nil
	}
	survey, err := t.surveyPacks(notClean)
	for _, p := range survey {
		if p.Stage == record.Unsent || (p.Stage == record.Retired && !t.options.ReadOnly) {
			bytes += p.Live
		}
	}
	return bytes, err
}

// Unsent says whether an inode has changes that the remote lacks. With no remote it has none.
func (t *Tree) Unsent(ino Ino) (unsent bool, err error) {
	err = t.viewInode(ino, func(x *txn, n *inode) error {
		if t.archive == nil {
			return nil
		}
		mark, err := x.markOf(n)
		f := t.files.get(ino)
		unsent = isDirty(mark) || (f != nil && f.hasBuffered())
		return err
	})
	return unsent, t.note(err)
}
