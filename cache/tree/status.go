package tree

import (
	"github.com/larderfs/larder/cache/internal/disk"
	"github.com/larderfs/larder/cache/internal/record"
)

// State says how much of a file is held locally.
type State int

// The states of a file.
const (
	Absent State = iota
	// Unfinished is the state that users know as "partial".
	Unfinished
	Cached
)

func (s State) String() string { return [...]string{"absent", "partial", "cached"}[s] }

// State tells how much of an inode is held locally.
func (t *Tree) State(ino Ino) (state State, err error) {
	err = t.viewInode(ino, func(x *txn, n *inode) error {
		partial, err := x.isPartial(n)
		if state = Cached; partial {
			state = Unfinished
		}
		return err
	})
	return state, t.note(err)
}

// TierCounts says how many frames a tier had, and how many it had not, since the tree was opened.
type TierCounts struct{ Hits, Misses int64 }

// Status is a snapshot of the store. Sizes are in bytes.
type Status struct {
	MaxSize int64
	// Used is what the folder takes on disk now.
	Used int64
	// Live is what would be left of Used with all deleted data reclaimed, and reserved room added.
	Live int64
	// Available is about how much incompressible data can still be written without evicting.
	Available int64
	Inodes    int64
	// Evictions counts the files evicted over the store's life.
	Evictions int64

	Memory, Disk TierCounts

	// LastError is the last failure that was not an everyday answer such as ENOENT, or nil.
	LastError error
}

// Status reports on the store. It works on a damaged one too.
func (t *Tree) Status() Status {
	if t.index.Writable() == nil {
		t.report(t.purgeOrphans(false)) // so that a deletion shows at once
	}
	totals, err := t.totals()
	t.report(err)
	tiers := t.tiers.Stats()
	s := Status{
		MaxSize: t.plan.Limit, Used: t.onDisk(), Live: t.live(totals), Inodes: totals.Inodes, Evictions: totals.Evictions,
		Memory: TierCounts(tiers.Memory), Disk: TierCounts(tiers.Disk),
	}
	free := t.plan.Capacity() - s.Live - t.buffered.Load()
	s.Available = max(0, free-free/128)
	if s.LastError = t.index.Failure(); s.LastError == nil {
		t.problems.mu.Lock()
		defer t.problems.mu.Unlock()
		s.LastError = t.problems.last
	}
	return s
}

func (t *Tree) totals() (totals record.Totals, err error) {
	err = t.view(func(x *txn) error {
		stored, err := x.totals()
		assign(&totals, stored)
		return err
	})
	return totals, err
}

func (t *Tree) onDisk() int64 {
	const smallFiles = 8 // folders, headers and the mark
	return t.packs.Footprint() + t.index.Usage().OnDisk + t.ballast.Size() + smallFiles*t.folder.BlockSize()
}

// live is the capacity that the store needs once it is compacted.
func (t *Tree) live(totals record.Totals) int64 {
	packs := 1 + 2*totals.Stored/t.plan.Pack
	return totals.Stored + packs*disk.Footprint(t.folder, 1) + reservedCost(totals.Reserved) + t.index.Usage().Needed
}

func (t *Tree) needed() (int64, error) {
	totals, err := t.totals()
	return t.live(totals), err
}
