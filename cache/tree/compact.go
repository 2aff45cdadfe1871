package tree

import (
	"cmp"
	"errors"
	"slices"

	"github.com/larderfs/larder/cache/internal/disk"
	"github.com/larderfs/larder/cache/internal/index"
	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/cache/internal/record"
	"github.com/larderfs/larder/cache/internal/space"
	"github.com/larderfs/larder/crypto"
)

// All in this file that changes packs needs roomMu.

// skipList holds the keys of packs and slots that one search for room could not rewrite.
type skipList map[string]bool

type packUse struct {
	pack.Info
	record.Pack
	// gain is the room that moving its chunks out would free.
	gain int64
}

func notClean(p pack.Info) bool { return !p.Clean }
func settled(p pack.Info) bool  { return !p.Pending }
func movable(p pack.Info) bool  { return !p.Pending && !p.Clean }

// surveyPacks describes the local packs that match.
func (t *Tree) surveyPacks(matches func(pack.Info) bool) (survey []packUse, err error) {
	// Before the records: a finished, settled pack only loses chunks.
	infos := slices.DeleteFunc(t.packs.List(), func(p pack.Info) bool { return !matches(p) })
	for batch := range slices.Chunk(infos, batchChanges) {
		err := t.view(func(x *txn) error {
			for _, info := range batch {
				use, _, err := x.packRecord(info.ID)
				if err != nil {
					return err
				}
				survey = append(survey, packUse{Info: info, Pack: use, gain: t.gain(info, use)})
			}
			return nil
		})
		if err != nil {
			return nil, err
		}
	}
	return survey, nil
}

// gain is 0 for a pack that is on the remote or on its way: that is evicted, not compacted.
func (t *Tree) gain(p pack.Info, use record.Pack) int64 {
	switch {
	case use.Stage != record.Unsent || t.isSending(p.ID):
		return 0
	case !p.Active && p.Size < t.plan.Pack/16: // each start leaves a short pack
		return disk.Footprint(t.folder, p.Size) - use.Live
	}
	return p.Size - use.Live
}

func (t *Tree) isSending(id pack.ID) bool { return t.uplink != nil && t.uplink.isSending(id) }

// dropDeadPacks deletes the packs that hold no chunk, and the ends that no record names.
func (t *Tree) dropDeadPacks() error {
	survey, err := t.surveyPacks(settled)
	if err != nil {
		return err
	}
	var doomed []packUse
	for _, p := range survey {
		if p.Live > 0 {
			if !p.Active && p.Stage == record.Unsent && p.Size > p.End {
				doomed = append(doomed, p)
			}
		} else if t.packs.Finish(p.ID) {
			// It may have gained a chunk just before it was finished.
			chunks, _, err := t.chunksIn(p.ID, "")
			if err != nil {
				return err
			}
			if len(chunks) == 0 {
				doomed = append(doomed, p)
			}
		}
	}
	// After the records: a round that began before they were read may still need the pack.
	doomed = slices.DeleteFunc(doomed, func(p packUse) bool { return !p.Clean && t.isSending(p.ID) })
	if len(doomed) == 0 {
		return nil
	}
	if err := t.index.SyncForDeletion(); err != nil {
		return err
	}
	for _, p := range doomed {
		if p.Live == 0 {
			err = errors.Join(err, t.packs.Remove(p.ID))
		} else if trimErr := t.packs.Trim(p.ID, p.End); !errors.Is(trimErr, ErrDamaged) {
			err = errors.Join(err, trimErr)
		}
	}
	return err
}

// compactBest compacts the pack with the best yield, if all packs together would free atLeast.
func (t *Tree) compactBest(atLeast int64, skipped skipList) (bool, error) {
	survey, err := t.surveyPacks(movable)
	if err != nil {
		return false, err
	}
	survey = slices.DeleteFunc(survey, func(p packUse) bool { return p.gain <= 0 || skipped[record.PackKey(p.ID)] })
	for _, p := range survey {
		atLeast -= p.gain
	}
	if atLeast > 0 || len(survey) == 0 {
		return false, nil
	}
	best := slices.MinFunc(survey, func(a, b packUse) int { return cmp.Compare(a.Live*b.gain, b.Live*a.gain) })
	skipped[record.PackKey(best.ID)] = true
	return true, t.compact(best.ID)
}

// compactMostlyDead compacts the packs that free more than they cost to copy.
func (t *Tree) compactMostlyDead() error {
	return t.compactAll(func(p packUse) bool { return p.gain > p.Live && (!p.Active || p.gain > t.plan.Pack/16) })
}

func (t *Tree) compactAll(worth func(packUse) bool) error {
	if err := t.dropDeadPacks(); err != nil {
		return err
	}
	survey, err := t.surveyPacks(movable)
	if err != nil {
		return err
	}
	survey = slices.DeleteFunc(survey, func(p packUse) bool { return p.Stage != record.Unsent || !worth(p) })
	for _, p := range survey {
		t.packs.Finish(p.ID) // so that nothing is moved into it
	}
	for _, p := range survey {
		if t.closing.Load() {
			break
		}
		if err := errors.Join(t.compact(p.ID), t.dropDeadPacks()); err != nil {
			return err
		}
	}
	return nil
}

// compact moves a pack's chunks to the active pack. It leaves a pack that is
// busy or missing, or whose chunks do not fit.
func (t *Tree) compact(id pack.ID) error {
	if !t.packs.Finish(id) {
		return nil
	}
	// On a full disk, only a pack whose copy is too small to use up what deleting needs.
	use, _, err := t.packRecord(id)
	if err == nil && use.Live > t.plan.Ballast/2 {
		err = t.ballast.Restore()
	}
	if err != nil {
		return err
	}
	for from := ""; ; {
		chunks, next, err := t.chunksIn(id, from)
		if err != nil || len(chunks) == 0 {
			return err
		}
		if moved, err := t.moveChunks(chunks); !moved {
			return err
		}
		from = next
	}
}

// chunksIn returns a batch of a pack's chunks from a key on, and the key after them.
func (t *Tree) chunksIn(id pack.ID, from string) (chunks []pack.Chunk, next string, err error) {
	err = t.view(func(x *txn) error {
		var bytes int64
		var lookupErr error
		err := scanDecoded(x, record.PlacePrefix(id), from, record.DecodePlace, func(key string, sum crypto.Sum) bool {
			var c *record.Chunk
			if c, lookupErr = x.chunk(sum); lookupErr != nil {
				return false
			}
			chunks, next = append(chunks, c.Chunk), index.After(key)
			bytes += c.StoredSize()
			return bytes < slotSize && len(chunks) < batchChanges/3
		})
		return errors.Join(err, lookupErr)
	})
	return chunks, next, err
}

func (t *Tree) moveChunks(chunks []pack.Chunk) (moved bool, err error) {
	var copies []pack.Chunk
	defer func() {
		for _, c := range copies {
			t.packs.Settle(c)
		}
		t.packsFreed.Store(true)
	}()
	for _, c := range chunks {
		room := c.StoredSize()
		if !t.ledger.Take(room, space.Upkeep) {
			return false, nil
		}
		copied, err := t.packs.Move(c, &room)
		t.ledger.Add(-room)
		if errors.Is(err, ErrDamaged) {
			t.report(err)
			return false, nil
		} else if err != nil {
			return false, err
		}
		copies = append(copies, copied)
	}
	err = t.tryUpdate(space.Upkeep, func(x *txn) error {
		for i, old := range chunks {
			if err := x.moveIfStillAt(&old, copies[i]); err != nil {
				return err
			}
		}
		return nil
	})
	return err == nil, err
}
