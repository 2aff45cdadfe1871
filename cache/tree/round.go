package tree

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/larderfs/larder/cache/internal/archive"
	"github.com/larderfs/larder/cache/internal/index"
	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/cache/internal/record"
	"github.com/larderfs/larder/cache/internal/space"
)

// A checkpoint comes after about this many commits, so that a new machine reads no more.
const checkpointEvery = 1000

var (
	errMostlyDeleted = errors.New("most of what was to be sent has been deleted")
	errOutdated      = errors.New("another machine's commit touches what was to be published")
)

// errand is what is asked of a round.
type errand struct {
	// everything also takes the files that are being written.
	everything bool
	checkpoint bool
	// garbage is retired, as far as the cut does not need it.
	garbage archive.Garbage
	// abandoned are the homes whose holds and host names go.
	abandoned []uint64
}

// round takes one consistent cut to the remote: its records, the packs that they name, then the commit.
type round struct {
	errand
	tree       *Tree
	generation record.Generation
	epoch      uint64
	unseeded   bool
	snapshot   *index.Snapshot
	commit     archive.Commit
	footprint  footprint
	// held are the files that the cut leaves out. With the nameless ones they are the holders, whose packs are holds.
	held    map[Ino]bool
	holders []Ino
	holds   packSet
	// unsent are the packs that may not be evicted yet, as they were at the cut.
	unsent map[pack.ID]record.Pack
	// inUse is set if there is garbage, and retired is what the commit retires of that.
	inUse   packSet
	retired archive.Garbage

	// mu is held to read or make commits while packs are uploaded, and guards the rest.
	mu       sync.Mutex
	uploaded map[pack.ID]pack.Sent
	// unheld are uploaded packs that no commit accounts for yet.
	unheld []pack.ID
	// recorded says that the journal knows of the attempt, and landed that the commit is there.
	recorded, landed bool
	// outdated says that the commit cannot follow those that have come since the cut.
	outdated bool
}

func (t *Tree) runRound(ctx context.Context, e errand) (*round, error) {
	if err := t.purgeOrphans(false); err != nil {
		return nil, err
	}
	if err := t.rescueRetired(ctx); err != nil {
		return nil, err
	}
	r := &round{errand: e, tree: t, holds: packSet{}, unsent: map[pack.ID]record.Pack{}, uploaded: map[pack.ID]pack.Sent{}}
	if err := r.cut(); err != nil {
		return nil, err
	}
	defer func() {
		r.snapshot.Close()
		t.uplink.update(func() { t.uplink.sending = nil })
		t.packsFreed.Store(true)
	}()
	named, err := r.prepare(ctx)
	if !r.commit.Checkpointed {
		r.snapshot.Close()
	}
	if err == nil {
		err = r.uploadPacks(ctx)
	}
	if err == nil {
		r.commit.Packs = r.describePacks(named)
		err = r.publishCut(ctx)
	}
	if err != nil {
		return nil, err
	}
	if r.finishHolds(); r.commit.Checkpointed {
		err = r.storeCheckpoint(ctx)
	} else if r.checkpoint { // its commit was only found among later ones
		err = errOutdated
	}
	return r, err
}

func (r *round) view(read func(*txn) error) error {
	return r.snapshot.View(func(tx *index.Tx) error { return read(&txn{Tx: tx, tree: r.tree}) })
}

// cut starts a generation and a snapshot, and keeps the packs that this needs from being deleted.
func (r *round) cut() error {
	t := r.tree
	return t.tryUpdate(space.Upkeep, func(x *txn) error {
		head, err := x.head()
		if err != nil {
			return err
		}
		r.generation, r.epoch, r.unseeded, r.held = head.Generation, head.Epoch, head.Unseeded, nil
		// A checkpoint needs the published state of every file, so it waits for those that are being written, but not for ever.
		age := head.Number - head.Checkpoint
		if !r.everything && age < 2*checkpointEvery {
			if r.held, err = x.heldBack(t.files.unsettled(), r.generation); err != nil {
				return err
			}
		}
		due := age >= checkpointEvery && !slices.Contains(slices.Collect(maps.Values(r.held)), true)
		r.commit = archive.Commit{Generation: uint32(r.generation), Checkpointed: r.checkpoint || due}
		head.Generation++
		x.putHead(head, index.SameSize)
		x.OnCommit(func() {
			r.snapshot = x.Snapshot()
			t.packs.FinishActive()
			t.uplink.packsAtCut.Store(t.packs.Started())
			sending := packSet{}
			for _, p := range t.packs.List() {
				if !p.Clean {
					sending[p.ID] = true
				}
			}
			t.uplink.update(func() { t.uplink.sending = sending })
		})
		return nil
	})
}

// prepare reads all that the commit needs from the snapshot, and returns the packs that its records name.
func (r *round) prepare(ctx context.Context) (map[pack.ID]record.Pack, error) {
	t := r.tree
	if err := r.noteHeldBack(); err != nil {
		return nil, err
	}
	named, err := r.gather(ctx, &r.commit, false)
	if err != nil {
		return nil, err
	}
	maps.Copy(r.unsent, named)
	err = r.view(func(x *txn) (err error) {
		for id := range t.uplink.state().sending {
			if r.unsent[id], _, err = x.packRecord(id); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	maps.DeleteFunc(r.unsent, func(_ pack.ID, use record.Pack) bool { return use.Live == 0 || use.Stage >= record.Committed })
	sending := packSet{} // those that were dead at the cut may go now
	for id := range r.unsent {
		sending[id] = true
	}
	t.uplink.update(func() { t.uplink.sending = sending })
	return named, errors.Join(r.planHolds(), r.planRetirement())
}

func (r *round) describePacks(named map[pack.ID]record.Pack) (packs []pack.Sent) {
	for id, use := range named {
		sent, uploaded := r.uploaded[id]
		if !uploaded {
			sent = use.Sent(id)
		}
		packs = append(packs, sent)
	}
	return packs
}
