package tree

import (
	"github.com/larderfs/larder/cache/internal/index"
	"github.com/larderfs/larder/cache/internal/record"
	"github.com/larderfs/larder/cache/internal/space"
)

func (x *txn) lingerIfNameless(n *inode) {
	if n.Links == 0 && x.tree.options.Linger {
		x.OnCommit(func() { x.tree.files.linger(n.ino) })
	}
}

// Forget says that the caller no longer holds an inode's number; see [Options.Linger]. It does no I/O.
func (t *Tree) Forget(ino Ino) {
	if t.files.stopLingering(ino) {
		t.orphansWait.Store(true)
	}
}

// ForgetAll is [Tree.Forget] for every inode, as at an unmount.
func (t *Tree) ForgetAll() {
	t.files.stopAllLingering()
	t.orphansWait.Store(true)
}

// purgeOrphans deletes the inodes that have neither name nor user, and finishes truncations.
func (t *Tree) purgeOrphans(evenLingering bool) error {
	if t.untouched() || (!t.orphansWait.Swap(false) && !evenLingering) {
		return nil
	}
	for from := record.OrphanTable; from != ""; {
		var next string
		err := t.tryUpdate(space.Upkeep, func(x *txn) (err error) {
			next, err = x.purgeBatch(from, evenLingering)
			return err
		})
		if err != nil {
			t.orphansWait.Store(true)
			return err
		}
		from = next
	}
	return nil
}

// purgeBatch returns the key to go on from, or "" after the last orphan.
func (x *txn) purgeBatch(from string, evenLingering bool) (string, error) {
	const maxInodes = 64
	var keys []string
	err := x.Scan(record.OrphanTable, from, func(key string, _ []byte) bool {
		keys = append(keys, key)
		return len(keys) < maxInodes
	})
	if err != nil || len(keys) == 0 {
		return "", err
	}
	for _, key := range keys {
		if x.Changes() >= batchChanges {
			return key, nil
		}
		n, err := x.anyInode(Ino(record.Number(key, 0)))
		if err != nil {
			return "", err
		}
		if n.Links == 0 && (n.Doomed || !x.tree.files.holds(n.ino, evenLingering)) {
			err = x.purge(n)
		} else if n.Trimming {
			err = x.trim(n)
		}
		if err != nil || n.Trimming {
			return key, err
		}
	}
	return index.After(keys[len(keys)-1]), nil
}

// purge deletes a batch of a nameless inode's records, and with the last the inode.
func (x *txn) purge(n *inode) error {
	n.Doomed, n.changed = true, true
	if n.Slots > 0 || n.Trimming {
		n.Slots = 0
		if err := x.trim(n); err != nil || n.Trimming {
			return err
		}
	}
	if x.tree.archive != nil {
		if next := x.dropSomeTouches(n, x.tree.touchesLeft); next != "" {
			x.OnCommit(func() { x.tree.touchesLeft = next })
			n.Trimming = true
			return nil
		}
	}
	if n.Xattrs > 0 {
		var keys []string
		err := x.Scan(n.key(record.XattrTable), "", func(key string, _ []byte) bool {
			keys = append(keys, key)
			return true
		})
		if err != nil {
			return err
		}
		for _, key := range keys {
			x.Delete(key)
		}
	}
	totals, err := x.totals()
	if err != nil {
		return err
	}
	totals.Inodes--
	x.setPin(n, false)
	n.gone = true
	return nil
}
