package tree

import (
	"github.com/larderfs/larder/cache/internal/index"
	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/cache/internal/record"
	"github.com/larderfs/larder/cache/internal/space"
)

// acknowledge takes in that a cut was published as a commit. It needs nothing
// but the two numbers, since a lost reply may be all that is left of the round.
func (t *Tree) acknowledge(cut record.Generation, number uint64) error {
	if err := t.changeHead(func(h *record.Head) { h.Unseeded, h.Acked = false, max(h.Acked, cut) }); err != nil {
		return err
	}
	for table, clearBatch := range map[string]func(*txn, string) (string, error){
		record.MarkTable:  func(x *txn, from string) (string, error) { return x.clearMarks(from, cut, number) },
		record.GraveTable: func(x *txn, from string) (string, error) { return x.clearCounted(from, cut) },
		record.MoveTable:  func(x *txn, from string) (string, error) { return x.clearCounted(from, cut) },
	} {
		for from, next := table, ""; from != ""; from = next {
			err := t.tryUpdate(space.Upkeep, func(x *txn) (err error) {
				next, err = clearBatch(x, from)
				return err
			})
			if err != nil {
				return err
			}
		}
	}
	survey, err := t.surveyPacks(notClean)
	if err != nil {
		return err
	}
	var packs []pack.ID
	for _, p := range survey {
		packs = append(packs, p.ID)
	}
	return t.commitPacks(packs, cut)
}

// clearMarks returns the key to go on from, or "" at the end.
func (x *txn) clearMarks(from string, cut record.Generation, number uint64) (string, error) {
	for range batchChanges / 4 {
		key, _, err := x.first(record.MarkTable, from)
		if err != nil || key == "" {
			return "", err
		}
		n, err := x.anyInode(Ino(record.Number(key, 0))) // one that is deleted may have touches left
		if err != nil {
			return "", err
		}
		if done, err := x.clearMark(n, cut, number); err != nil || !done {
			return key, err
		}
		from = record.Key(record.MarkTable, uint64(n.ino)+1)
	}
	return from, nil
}

// clearMark is not done if the inode has more touches than one transaction should delete.
func (x *txn) clearMark(n *inode, cut record.Generation, number uint64) (done bool, err error) {
	mark, err := x.markOf(n)
	if err != nil {
		return false, err
	}
	if mark.Born <= cut {
		mark.Born = 0
	}
	if mark.HeldIn >= cut {
		return true, nil
	}
	var sent []string
	prefix := n.key(record.MarkTable)
	err = scanDecoded(x, prefix, index.After(prefix), record.DecodeTouch, func(key string, touch record.Touch) bool {
		if touch.Generation <= cut {
			sent = append(sent, key)
		}
		return len(sent) < batchChanges
	})
	for _, key := range sent {
		x.Delete(key)
	}
	if err != nil || len(sent) == batchChanges {
		return false, err
	}
	for facet, changed := range mark.Changed {
		if changed == 0 || changed > cut {
			continue
		}
		if mark.Changed[facet] = 0; facet < int(record.Stamped) {
			n.Stamps[facet], n.changedLocally = number, true
		}
	}
	changedSince := mark.Changed[record.Content] != 0
	x.OnCommit(func() { x.tree.files.published(n.ino, changedSince) })
	return true, nil
}

func (x *txn) clearCounted(from string, cut record.Generation) (next string, err error) {
	var sent []string
	seen := 0
	err = scanDecoded(x, from[:1], from, record.DecodeTouch, func(key string, touch record.Touch) bool {
		if seen++; seen > batchChanges {
			next = key
		} else if touch.Generation <= cut {
			sent = append(sent, key)
		}
		return next == ""
	})
	for _, key := range sent {
		x.dropCounted(key)
	}
	return next, err
}
