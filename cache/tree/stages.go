package tree

import (
	"slices"

	"github.com/larderfs/larder/cache/internal/index"
	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/cache/internal/record"
	"github.com/larderfs/larder/cache/internal/space"
)

func (x *txn) packRecord(id pack.ID) (use record.Pack, there bool, err error) {
	value, err := x.Get(record.PackKey(id))
	if err == nil && value != nil {
		use, err = record.DecodePack(value)
	}
	return use, value != nil, err
}

func (t *Tree) packRecord(id pack.ID) (use record.Pack, there bool, err error) {
	err = t.view(func(x *txn) (err error) {
		use, there, err = x.packRecord(id)
		return err
	})
	return use, there, err
}

// eachPack visits all packs' records, with the index unlocked.
func (t *Tree) eachPack(visit func(pack.ID, record.Pack) error) error {
	for from := record.PackTable; ; {
		var key string
		var value []byte
		err := t.view(func(x *txn) (err error) {
			key, value, err = x.first(record.PackTable, from)
			return err
		})
		if err != nil || key == "" {
			return err
		}
		use, err := record.DecodePack(value)
		if err == nil {
			err = visit(record.PackID(key), use)
		}
		if err != nil {
			return err
		}
		from = index.After(key)
	}
}

// changePacks changes the records of those of some packs that have one.
func (t *Tree) changePacks(ids []pack.ID, change func(*txn, pack.ID, *record.Pack)) error {
	for batch := range slices.Chunk(ids, batchChanges) {
		err := t.tryUpdate(space.Upkeep, func(x *txn) error {
			for _, id := range batch {
				before, there, err := x.packRecord(id)
				if err != nil {
					return err
				}
				if use := before; there {
					if change(x, id, &use); use != before {
						x.Put(record.PackKey(id), use.Encode(), index.SameSize)
					}
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// commitPacks lets uploaded packs be evicted, unless they have been needed since a cut that a commit accounts for.
func (t *Tree) commitPacks(ids []pack.ID, cut record.Generation) error {
	err := t.changePacks(ids, func(_ *txn, _ pack.ID, use *record.Pack) {
		if use.Stage == record.Uploaded && use.Needed <= cut {
			use.Stage = record.Committed
		}
	})
	if err != nil {
		return err
	}
	t.roomMu.Lock()
	defer t.roomMu.Unlock()
	defer t.uplink.update(func() {})
	return t.releaseSent()
}

// releaseSent lets the packs that a commit names be evicted. It needs roomMu,
// since a compaction must not see its pack's blocks go.
func (t *Tree) releaseSent() error {
	if t.archive == nil {
		return nil
	}
	survey, err := t.surveyPacks(notClean)
	survey = slices.DeleteFunc(survey, func(p packUse) bool { return p.Pending || p.Stage < record.Committed })
	if err != nil || len(survey) == 0 {
		return err
	}
	if err := t.index.SyncForDeletion(); err != nil {
		return err
	}
	for _, p := range survey {
		t.packs.MarkClean(p.Info)
	}
	return nil
}
