package tree

import (
	"cmp"
	"errors"
	"github.com/larderfs/larder/cache/internal/disk"
	"github.com/larderfs/larder/cache/internal/record"
	"time"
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

// String gives "absent", "partial" or "cached".
func (s State) String() string { return [...]string{"absent", "partial", "cached"}[s] }

// State tells how much of an inode is held locally.
func (t *Tree) State(ino Ino) (state State, err error) {
	var isFile bool
	err = t.viewInode(ino, func(x *txn, n *inode) error {
		partial, err := x.isPartial(n)
		if state, isFile = Cached, n.isFile(); partial {
			state = Unfinished
		}
		return err
	})
	if err == nil && state == Cached && isFile && t.archive != nil {
		state, err = t.localState(ino)
	}
	return state, t.note(err)
}

// TierCounts says how many frames a tier had, and how many it had not, since the tree was opened.
type TierCounts struct {
	// Hits were found in the tier, and Misses were not.
	Hits, Misses int64
}

// Status is a snapshot of the store. Sizes are in bytes.
type Status struct {
	// MaxSize is the limit in force.
	MaxSize int64
	// Used is what the folder takes on disk now.
	Used int64
	// Live is what would be left of Used with all deleted data reclaimed and all clean data evicted, and reserved room added.
	Live int64
	// Available is about how much incompressible data can still be written without evicting.
	Available int64
	// Inodes counts files, folders and all else.
	Inodes int64
	// Evictions counts the files evicted over the store's life, and the clean blocks since it was opened.
	Evictions int64

	// RemoteURL is empty if there is no remote.
	RemoteURL string
	// Offline is why nothing can be sent, and OfflineSince from when; nil if all is well.
	Offline      error
	OfflineSince time.Time
	// Stopped says that Offline will not pass by itself.
	Stopped bool
	// Unsent is about what the remote lacks, and 0 only if it lacks nothing. Sent is what went since the tree was opened.
	Unsent, Sent int64
	// Pinned is the clean data that pins keep local.
	Pinned int64

	// Memory, Disk and Remote are the tiers.
	Memory, Disk, Remote TierCounts

	// LastError is the last failure that was not an everyday answer such as ENOENT, or nil.
	LastError error
}

// Status reports on the store. It works on a damaged one too.
func (t *Tree) Status() Status {
	if t.index.Writable() == nil {
		t.report(t.purgeOrphans(false)) // so that a deletion shows at once
	}
	if !t.options.Salvage {
		t.report(t.shelves.CountPins())
	}
	totals, err := t.totals()
	t.report(err)
	tiers := t.tiers.Stats()
	s := Status{
		MaxSize: t.plan.Limit, Used: t.onDisk(), Live: t.live(totals), Inodes: totals.Inodes, Pinned: t.shelves.ShownPinned(),
		Evictions: totals.Evictions + t.evictedBlocks.Load(),
		Memory:    TierCounts(tiers.Memory), Disk: TierCounts(tiers.Disk), Remote: TierCounts(tiers.Remote),
	}
	if t.archive != nil {
		t.describeRemote(&s)
	}
	free := t.plan.Capacity() - s.Live - t.buffered.Load()
	s.Available = max(0, free-free/128)
	if s.LastError = cmp.Or(t.index.Failure(), s.Offline); s.LastError == nil {
		t.problems.mu.Lock()
		defer t.problems.mu.Unlock()
		s.LastError = t.problems.last
	}
	return s
}

func (t *Tree) describeRemote(s *Status) {
	state := t.uplink.state()
	s.RemoteURL, s.Offline, s.OfflineSince, s.Stopped = t.identity.url, state.failure, state.offlineSince, isFinal(state.failure)
	_, pinned := t.packs.Kept()
	s.Sent, s.Pinned = state.sent+state.leaving, s.Pinned+pinned
	// In the order in which bytes move on, so that none is missed.
	s.Unsent = t.buffered.Load()
	data, dataErr := t.unsentData()
	records, err := t.unsentRecords()
	s.Unsent += max(data-state.leaving, 0) + records*bytesPerMark
	t.report(errors.Join(err, dataErr))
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
	return t.packs.Footprint() + t.shelves.Packs.Footprint() + t.index.Usage().OnDisk + t.ballast.Size() + smallFiles*t.folder.BlockSize()
}

// live is the capacity that the store needs once it is compacted.
func (t *Tree) live(totals record.Totals) int64 {
	if t.archive != nil {
		unsent, err := t.unsentData()
		t.report(err)
		_, pinned := t.packs.Kept()
		totals.Stored = unsent + pinned
	}
	packs := 1 + 2*totals.Stored/t.plan.Pack
	return totals.Stored + t.shelves.Pinned() + packs*disk.Footprint(t.folder, 1) + t.reservedRoom(totals.Reserved) + t.index.Usage().Needed
}

func (t *Tree) needed() (int64, error) {
	totals, err := t.totals()
	return t.live(totals), err
}
