package tree

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"syscall"

	"github.com/larderfs/larder/cache/internal/buffer"
	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/cache/internal/record"
	"github.com/larderfs/larder/cache/internal/space"
)

// Tidying rewrites what a slot shows as one chunk. Content does not change, so
// it needs no lock on the file: it gives up if the slot changed meanwhile.
const (
	maxSlotChunks  = 32
	maxSlotExtents = 1024
	// Shorter holes are filled with zeros, which bounds a tidy slot's extents.
	minHole = 4 << 10
	// A partial file's holes tell what is left to write, so up to this many in a slot stay, however short.
	maxPartialHoles = 501
)

var errSlotChanged = errors.New("the slot has changed")

func fragmented(extents record.Extents) bool {
	return len(extents) > maxSlotExtents || len(extents.Chunks()) > maxSlotChunks
}

// tidyJob is a slot as it was found.
type tidyJob struct {
	ino     Ino
	slot    uint64
	extents record.Extents
	// runs are the ranges that the new chunk holds.
	runs record.Extents
	// sharers is the most slots that use one of its chunks. With more than one, tidying may cost room.
	sharers int64
	// local are the extents that the disk holds. Tidying never waits for the remote.
	local record.Extents
}

// pays says whether room comes back if all sharers are as wasteful, and all are tidied.
func (j tidyJob) pays() bool {
	waste := j.local.Waste()
	return waste.Live*j.sharers < waste.Live+waste.Dead
}

func (j tidyJob) room() int64 {
	_, length := j.runs.Sizes()
	return pack.MaxStoredSize(int(length))
}

func (t *Tree) planTidy(ino Ino, slot uint64) (tidyJob, error) {
	job := tidyJob{ino: ino, slot: slot}
	err := t.viewInode(ino, func(x *txn, n *inode) (err error) {
		if job.extents, err = x.extents(n, slot); err != nil {
			return err
		}
		if err := x.checkMayTidy(n); err != nil {
			return err
		}
		partial, err := x.isPartial(n)
		if err != nil {
			return err
		}
		joins, leastHole := false, minHole
		if partial && len(slices.Clone(job.extents).Data().Holes(0, slotSize)) <= maxPartialHoles {
			leastHole = 1
		}
		for _, e := range slices.Clone(job.extents).Data() {
			c, err := x.chunk(e.Chunk.Sum)
			if err != nil {
				return err
			}
			if t.remote != nil && !t.packs.Holds(c.RangeOf(e.Offset, e.Len())) {
				joins = false
				continue
			}
			if last := len(job.runs) - 1; joins && e.Start-job.runs[last].End < leastHole {
				job.runs[last].End = e.End
			} else {
				job.runs = append(job.runs, record.Reserve(e.Start, e.End))
			}
			job.local, job.sharers, joins = append(job.local, e), max(job.sharers, int64(c.References)), true
		}
		return nil
	})
	if err == nil && len(job.runs) == 0 {
		err = errSlotChanged
	}
	return job, err
}

// tidyIfDue tidies a slot that is fragmented or mostly dead. If it cannot, nothing is lost.
func (t *Tree) tidyIfDue(ino Ino, slot uint64, extents record.Extents) {
	if waste := extents.Waste(); waste.Dead > waste.Live || fragmented(extents) {
		t.tidySlotIfDue(ino, slot)
	}
}

func (t *Tree) tidySlotIfDue(ino Ino, slot uint64) {
	job, err := t.planTidy(ino, slot)
	waste := job.local.Waste()
	if err != nil || !fragmented(job.local) && (!job.pays() || waste.Dead <= waste.Live) {
		return
	}
	if !t.ledger.Take(job.room(), space.Growth) {
		priority := space.Promised
		if job.sharers > 1 {
			priority = space.Growth
		}
		t.roomMu.Lock()
		defer t.roomMu.Unlock()
		if t.makeRoom(job.room(), priority, false) != nil {
			return
		}
	}
	t.report(t.tidy(job))
}

// tidyWorst tidies the slot with the greatest share of dead bytes, if they are
// at least 1/divisor of its live ones. It needs roomMu.
func (t *Tree) tidyWorst(divisor int64, skipped skipList) (bool, error) {
	for {
		worst, err := t.worstSlots(divisor, skipped)
		if err != nil || len(worst) == 0 {
			return false, err
		}
		for _, w := range worst {
			skipped[w.key] = true
			job, err := t.planTidy(Ino(record.Number(w.key, 0)), record.Number(w.key, 1))
			if unlessOvertaken(err) != nil {
				return false, err
			}
			if err != nil || !job.pays() || !t.takeForTidy(job) {
				continue
			}
			if err = t.tidy(job); !errors.Is(err, ErrDamaged) {
				return true, err
			}
			t.report(err)
		}
	}
}

// A shared slot may never give back what it takes, so it leaves half the margin for finishing writes.
func (t *Tree) takeForTidy(job tidyJob) bool {
	margin := t.plan.Margin(space.Growth) - t.plan.Margin(space.Promised)
	return (job.sharers == 1 || t.ledger.Free(space.Promised)-job.room() > margin/2) && t.ledger.Take(job.room(), space.Promised)
}

type wastefulSlot struct {
	record.Waste
	key string
}

func (t *Tree) worstSlots(divisor int64, skipped skipList) (worst []wastefulSlot, err error) {
	const most = 4096
	keepWorst := func() {
		slices.SortFunc(worst, func(a, b wastefulSlot) int { return cmp.Compare(b.Dead*a.Live, a.Dead*b.Live) })
		worst = worst[:min(len(worst), most)]
	}
	err = t.view(func(x *txn) error {
		return scanDecoded(x, record.WasteTable, "", record.DecodeWaste, func(key string, w record.Waste) bool {
			if !skipped[key] && w.Dead*divisor >= w.Live {
				if worst = append(worst, wastefulSlot{w, key}); len(worst) == 2*most {
					keepWorst()
				}
			}
			return true
		})
	})
	keepWorst()
	return worst, err
}

// tidy carries out a job, whose room the caller has taken.
func (t *Tree) tidy(job tidyJob) error {
	held := job.room()
	chunk, err := t.rewrite(job, &held)
	t.ledger.Add(-held)
	if err != nil {
		return unlessOvertaken(err)
	}
	defer t.settle(chunk)
	t.packsFreed.Store(true)
	return unlessOvertaken(t.tryUpdate(space.Upkeep, withInode(job.ino, func(x *txn, n *inode) error {
		if err := x.checkUnchanged(n, job); err != nil {
			return err
		}
		x.keepsContent = true
		if err := x.admit(chunk); err != nil {
			return err
		}
		_, err := x.editSlot(n, job.slot, func(old record.Extents) record.Extents { return layOver(old, job.runs, chunk.ref()) })
		return err
	})))
}

func (t *Tree) rewrite(job tidyJob, held *int64) (sealed, error) {
	_, length := job.runs.Sizes()
	plain := buffer.Get(int(length))
	defer plain.Release()
	localOnly, cancel := context.WithCancel(t.ctx)
	cancel()
	err := t.readStored(localOnly, true, func(x *txn) (all []fetch, err error) {
		n, err := x.inode(job.ino)
		if err != nil {
			return nil, err
		}
		if err := x.checkUnchanged(n, job); err != nil {
			return nil, err
		}
		rest := plain.B
		for _, run := range job.runs {
			dst := rest[:run.Len()]
			fetches, err := x.locate(zeroUnwritten(job.extents, run.Start, dst), run.Start, dst)
			if err != nil {
				return nil, err
			}
			all, rest = append(all, fetches...), rest[len(dst):]
		}
		return all, nil
	})
	if err != nil {
		return sealed{}, err
	}
	return t.seal(plain.B, held)
}

func (x *txn) checkUnchanged(n *inode, job tidyJob) error {
	extents, err := x.extents(n, job.slot)
	if err == nil && (n.Trimming || !slices.Equal(extents, job.extents)) {
		return errSlotChanged
	}
	return errors.Join(err, x.checkMayTidy(n))
}

// checkMayTidy leaves alone what is published or on its way: to other machines, new chunks would be an edit.
func (x *txn) checkMayTidy(n *inode) error {
	if x.tree.archive == nil || n.Links == 0 {
		return nil
	}
	mark, err := x.markOf(n)
	if err == nil && mark.Changed[record.Content] != x.tree.generation {
		return errSlotChanged
	}
	return err
}

// unlessOvertaken drops the errors that only say that a writer, or eviction, came first.
func unlessOvertaken(err error) error {
	if errors.Is(err, errSlotChanged) || errors.Is(err, errChunkGone) || errors.Is(err, syscall.ESTALE) || errors.Is(err, context.Canceled) {
		return nil
	}
	return err
}
