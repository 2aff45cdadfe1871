package tree

import (
	"context"
	"errors"
	"maps"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/larderfs/larder/cache/internal/archive"
	"github.com/larderfs/larder/cache/internal/index"
	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/cache/internal/record"
	"github.com/larderfs/larder/cache/internal/space"
)

const (
	// A full commit comes after this many others, so that a new machine never reads more.
	checkpointEvery = 1000
	partSize        = 4 << 20
)

var errMostlyDeleted = errors.New("most of what was to be sent has been deleted")

// round takes one consistent cut to the remote: its records, the packs that they name, then the commit.
type round struct {
	tree       *Tree
	generation uint64
	snapshot   *index.Snapshot
	commit     archive.Commit
	// unsent are the packs that no commit names yet, as they were at the cut.
	unsent map[pack.ID]record.Pack
	// named are all packs of a full commit.
	named map[pack.ID]bool

	mu       sync.Mutex
	uploaded []pack.Sent

	commitMu sync.Mutex
	// committed counts those of uploaded that a commit names.
	committed int
}

func (t *Tree) runRound(ctx context.Context, full bool) (*round, error) {
	if err := t.purgeOrphans(false); err != nil {
		return nil, err
	}
	r := &round{tree: t, unsent: map[pack.ID]record.Pack{}, named: map[pack.ID]bool{}}
	if err := r.cut(full); err != nil {
		return nil, err
	}
	defer func() {
		t.uplink.update(func() { t.uplink.sending = nil })
		t.packsFreed.Store(true)
	}()
	err := r.gatherRecords(ctx)
	if r.snapshot.Close(); err == nil {
		err = r.uploadPacks(ctx)
	}
	if err != nil {
		return nil, err
	}
	r.commit.Packs = r.uploaded
	if err := r.publish(ctx, &r.commit); err != nil {
		return nil, err
	}
	return r, t.clearMarks(r.generation)
}

// cut starts a generation and a snapshot, and keeps the packs that this needs from being deleted.
func (r *round) cut(full bool) error {
	t := r.tree
	return t.tryUpdate(space.Upkeep, func(x *txn) error {
		totals, err := x.totals()
		if err != nil {
			return err
		}
		r.commit.NextInode = totals.NextInode
		err = x.changeHead(func(h *record.Head) {
			r.commit.Full = full || h.Checkpoint == 0 || h.Number-h.Checkpoint >= checkpointEvery
			r.generation = h.Generation
			h.Generation++
		})
		x.OnCommit(func() {
			t.generation, r.snapshot = r.generation+1, x.Snapshot()
			t.packs.FinishActive()
			t.uplink.packsAtCut.Store(t.packs.Started())
			sending := map[pack.ID]bool{}
			for _, p := range t.packs.List() {
				if !p.Clean {
					sending[p.ID] = true
				}
			}
			t.uplink.update(func() { t.uplink.sending = sending })
		})
		return err
	})
}

// gatherRecords reads the snapshot's changed or, for a full commit, all shared records, in order.
func (r *round) gatherRecords(ctx context.Context) error {
	tables := record.MarkTable
	if r.commit.Full {
		tables = record.SharedTables
	}
	for _, table := range tables {
		for from := string(table); from != ""; {
			err := r.snapshot.View(func(tx *index.Tx) (err error) {
				from, err = r.gatherBatch(tx, string(table), from)
				return err
			})
			if err != nil {
				return err
			}
			if len(r.commit.Records) >= partSize {
				part, err := r.tree.archive.PutPart(ctx, r.commit.Records)
				if err != nil {
					return onRemote(err)
				}
				r.commit.Parts, r.commit.Records = append(r.commit.Parts, part), r.commit.Records[:0]
			}
		}
	}
	sending := map[pack.ID]bool{} // those that were dead at the cut may go now
	for id := range r.unsent {
		sending[id] = true
	}
	r.tree.uplink.update(func() { r.tree.uplink.sending = sending })
	return nil
}

func (r *round) gatherBatch(tx *index.Tx, table, from string) (next string, err error) {
	count := 0
	scanErr := tx.Scan(table, from, func(key string, value []byte) bool {
		if count++; count > batchChanges || (count > 1 && len(r.commit.Records) >= partSize) {
			next = key
			return false
		}
		if table == record.MarkTable {
			key = key[len(table):]
			value, err = tx.Get(key)
		}
		if err == nil {
			err = r.add(key, value)
		}
		return err == nil
	})
	return next, errors.Join(err, scanErr)
}

func (r *round) add(key string, value []byte) error {
	if key[:1] == record.PackTable && value != nil {
		use, err := record.DecodePack(value)
		if err != nil {
			return err
		}
		if r.named[record.PackID(key)] = true; use.Stage != record.Committed {
			r.unsent[record.PackID(key)] = use
		}
	}
	shared, err := record.Shared(key, value)
	r.commit.Records = index.Change{Key: key, Value: shared}.AppendTo(r.commit.Records)
	return err
}

func (r *round) uploadPacks(ctx context.Context) error {
	t := r.tree
	work, workCtx := errgroup.WithContext(ctx)
	work.SetLimit(t.options.parallelUploads(t.plan.Pack))
	order := t.packs.OldestFirst(maps.Keys(r.unsent))
	for i, id := range order {
		work.Go(func() error {
			if err := errors.Join(workCtx.Err(), r.checkStillWanted(order[i:])); err != nil {
				return err
			}
			if err := r.upload(workCtx, id); err != nil {
				return err
			}
			// A long backlog frees room as it goes, through commits that only name packs.
			if t.uplink.waiting.Load() > 0 && len(order)-i > 2*t.options.parallelUploads(t.plan.Pack) && r.commitMu.TryLock() {
				defer r.commitMu.Unlock()
				r.mu.Lock()
				packs := r.uploaded[r.committed:]
				r.mu.Unlock()
				return r.publish(workCtx, &archive.Commit{Packs: packs})
			}
			return nil
		})
	}
	return work.Wait()
}

// checkStillWanted gives up a round that would mostly send deleted data, but never two running.
func (r *round) checkStillWanted(left []pack.ID) error {
	t := r.tree
	const worthRestarting = 4
	if _, there, err := t.packRecord(left[0]); there || err != nil || t.gaveUpAt.Load()+1 == r.generation {
		return err
	}
	gone := 0
	for _, id := range left {
		if _, there, err := t.packRecord(id); err != nil {
			return err
		} else if !there {
			gone++
		}
	}
	if gone < worthRestarting || 2*gone < len(left) {
		return nil
	}
	t.gaveUpAt.Store(r.generation)
	return errMostlyDeleted
}

func (r *round) upload(ctx context.Context, id pack.ID) error {
	t, use := r.tree, r.unsent[id]
	sent := use.Sent(id)
	if use.Stage == record.Unsent {
		content, err := t.packs.Content(id, use.End)
		defer content.Release()
		if errors.Is(err, ErrDamaged) { // its files are lost either way, and must not hold up all others
			t.report(err)
		} else if err != nil {
			return err
		}
		ctx, done := t.uplink.track(ctx, id, use.Live)
		sent, err = t.archive.PutPack(ctx, id, content.B)
		if done(); err != nil {
			return onRemote(err)
		}
		t.uplink.sent.Add(use.Live)
		t.noteWrite()
		if err := t.setStage([]pack.Sent{sent}, record.Uploaded); err != nil {
			return err
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.uploaded = append(r.uploaded, sent)
	return nil
}

// publish creates the next commit.
func (r *round) publish(ctx context.Context, c *archive.Commit) error {
	t := r.tree
	c.Token = archive.NewToken()
	err := t.changeHead(func(h *record.Head) {
		c.Number, c.Parent = h.Number+1, h.Token
		copy(h.Attempts[1:], h.Attempts[:])
		h.Attempts[0] = c.Token
	})
	// After a power cut this store must know its own commit, and be no older than it.
	if err = errors.Join(err, t.index.Sync()); err != nil {
		return err
	}
	if err := t.archive.Publish(ctx, c); err != nil {
		return onRemote(err)
	}
	if t.noteWrite(); c.Full {
		if err := t.archive.MarkCheckpoint(ctx, c.Number); err != nil {
			return onRemote(err)
		}
	}
	if err := t.setStage(c.Packs, record.Committed); err != nil {
		return err
	}
	err = t.changeHead(func(h *record.Head) {
		if advance(h, c.Number, c.Token); c.Full {
			h.Checkpoint = c.Number
		}
	})
	if err != nil {
		return err
	}
	r.committed += len(c.Packs)
	t.roomMu.Lock()
	defer t.roomMu.Unlock()
	defer t.uplink.update(func() {})
	return t.releaseSent()
}
