package tree

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"syscall"

	"github.com/larderfs/larder/cache/internal/space"
)

// Recency is a number in each inode, with no table of its own. One scan finds
// this many least recently used files; one used since no longer matches.
const maxVictims = 1 << 15

type victim struct {
	ino  Ino
	used uint64
}

// saveUses stores when files were last used.
func (t *Tree) saveUses() error {
	uses := t.files.unsavedUses()
	for batch := range slices.Chunk(slices.Sorted(maps.Keys(uses)), batchChanges/4) {
		err := t.tryUpdate(space.Upkeep, func(x *txn) error {
			totals, err := x.totals()
			if err != nil {
				return err
			}
			for _, ino := range batch {
				x.OnCommit(func() { t.files.useSaved(ino, uses[ino]) })
				n, err := x.inode(ino)
				if errors.Is(err, syscall.ESTALE) {
					continue
				} else if err != nil {
					return err
				}
				n.Used, n.changedLocally = max(n.Used, uses[ino]), true
				totals.Clock = max(totals.Clock, int64(n.Used))
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (x *txn) evictable(n *inode) (bool, error) {
	if !n.isFile() || n.Links == 0 || !x.tree.files.idle(n.ino) {
		return false, nil
	}
	kept, err := x.isKept(n)
	return !kept, err
}

// isKept says whether an inode is partial, a saved query or pinned.
func (x *txn) isKept(n *inode) (bool, error) {
	return x.isBelow(n, func(ino Ino) bool { return ino == Partial || ino == Queries || x.tree.pins.roots[ino] })
}

// findVictims returns the least recently used files, oldest first.
func (t *Tree) findVictims() ([]victim, error) {
	var found []victim
	newest := ^uint64(0)
	keepOldest := func() {
		slices.SortFunc(found, func(a, b victim) int { return cmp.Compare(a.used, b.used) })
		if len(found) > maxVictims {
			found = found[:maxVictims]
			newest = found[maxVictims-1].used
		}
	}
	err := t.eachInode(func(x *txn, n *inode) error {
		if n.Used > newest {
			return nil
		}
		ok, err := x.evictable(n)
		if ok {
			if found = append(found, victim{n.ino, n.Used}); len(found) == 2*maxVictims {
				keepOldest()
			}
		}
		return err
	})
	keepOldest()
	return found, err
}

// evict deletes the least recently used files until about this many bytes are
// dead, and says whether it deleted any. It needs roomMu.
func (t *Tree) evict(bytes int64) (evicted bool, err error) {
	if err := t.saveUses(); err != nil {
		return false, err
	}
	// A mount's folders are the user's own, and stay unless they crowd out the files.
	withFolders := !t.options.Linger || t.index.Usage().Needed > t.plan.Capacity()/2
	for scanned := false; !evicted || bytes > 0; {
		if len(t.victims) == 0 {
			if scanned && !evicted {
				return false, nil
			}
			if t.victims, err = t.findVictims(); err != nil || len(t.victims) == 0 {
				return evicted, err
			}
			scanned = true
		}
		freed, err := t.evictFile(t.victims[0], withFolders)
		if err != nil {
			return evicted, err
		}
		t.victims = t.victims[1:]
		bytes, evicted = bytes-freed, evicted || freed > 0
	}
	return true, nil
}

// evictFile deletes a file unless it was used since, and returns about how much room that frees.
func (t *Tree) evictFile(v victim, withFolders bool) (freed int64, err error) {
	for more := true; more; {
		err := t.tryUpdate(space.Upkeep, withInode(v.ino, func(x *txn, n *inode) error {
			freed, more = 0, false
			if ok, err := x.evictable(n); !ok || err != nil || n.Used != v.used {
				return err
			}
			for n.Links > 0 && x.Changes() < batchChanges {
				if err := x.evictName(n, withFolders); err != nil {
					return err
				}
			}
			if more = n.Links > 0; more {
				return nil
			}
			totals, err := x.totals()
			if err != nil {
				return err
			}
			totals.Evictions++
			stored := totals.Stored
			err = x.purge(n)
			freed = pieceOverhead/2 + stored - totals.Stored + n.Allocated
			return err
		}))
		if err != nil {
			return 0, unlessOvertaken(err)
		}
	}
	return freed, nil
}

// evictName removes n's home name and, if asked, the folders that this empties.
func (x *txn) evictName(n *inode, withFolders bool) error {
	link := n.Home
	folder, err := x.namedInode(Ino(link.Folder))
	if err != nil {
		return err
	}
	name, err := x.nameAt(link)
	if err != nil {
		return err
	}
	if notify := x.tree.options.OnEvict; notify != nil {
		x.OnCommit(func() { notify(folder.ino, name, n.ino) })
	}
	if err := x.dropName(folder, link, n); err != nil {
		return err
	}
	if !withFolders || folder.Size > 0 || folder.ino < FirstIno || x.Changes() >= batchChanges {
		return nil
	}
	err = x.evictName(folder, true)
	x.lingerIfNameless(folder)
	return err
}
