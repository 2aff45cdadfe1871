package tree

import (
	"bytes"
	"context"
	"errors"
	"slices"

	"github.com/larderfs/larder/cache/internal/archive"
	"github.com/larderfs/larder/cache/internal/buffer"
	"github.com/larderfs/larder/cache/internal/index"
	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/cache/internal/record"
	"github.com/larderfs/larder/cache/internal/space"
)

// gc knows only what is published. A pack that it retires can still be needed by changes
// that are not, and is then sent again under a new name before a commit names it.

// planRetirement takes from the garbage all that the cut, or any machine's hold, needs.
func (r *round) planRetirement() error {
	if r.garbage == nil {
		return nil
	}
	r.inUse = packSet{}
	for _, table := range []string{record.PackTable, record.HoldTable} {
		for from := table; from != ""; {
			err := r.view(func(x *txn) (err error) {
				var keys []string
				keys, from, err = x.keys(table, from, 4*batchChanges)
				for _, key := range keys {
					if table == record.PackTable {
						r.inUse[record.PackID(key)] = true
					} else if hold := record.HoldFromKey(key); !slices.Contains(r.abandoned, hold.Home) && hold.Writer != r.tree.writer {
						r.inUse[hold.Pack] = true
					}
				}
				return err
			})
			if err != nil {
				return err
			}
		}
	}
	r.retired, r.commit.Retired = r.garbage.Without(r.inUse)
	return nil
}

func (t *Tree) retirePacks(ids []pack.ID) error {
	return t.changePacks(ids, func(x *txn, id pack.ID, use *record.Pack) {
		if use.Stage == record.Uploaded || use.Stage == record.Committed {
			use.Stage = record.Retired
			x.Fail(x.changeHead(func(h *record.Head) { h.Retired = true }))
			x.OnCommit(func() { t.packs.Keep(id) })
		}
	})
}

// retireAllBut stands in for the retirements that a checkpoint covers.
func (t *Tree) retireAllBut(checkpoint *archive.Commit, notes []index.Change) error {
	named, held := map[pack.ID]pack.Sent{}, packSet{}
	for _, p := range checkpoint.Packs {
		named[p.ID] = p
	}
	for _, note := range notes {
		if note.Key[:1] == record.HoldTable {
			hold := record.HoldFromKey(note.Key)
			held[hold.Pack] = held[hold.Pack] || hold.Home == t.home
		}
	}
	var retired []pack.ID
	err := t.eachPack(func(id pack.ID, use record.Pack) error {
		// One that another machine has sent again may have another name by now.
		if sent, there := named[id]; sent.Tag != use.Tag && (there || !held[id]) {
			retired = append(retired, id)
		}
		return nil
	})
	return errors.Join(err, t.retirePacks(retired))
}

// rescueRetired sends the retired packs again. It needs the turn.
func (t *Tree) rescueRetired(ctx context.Context) error {
	head, err := t.head()
	if err != nil || !head.Retired {
		return err
	}
	lost := packSet{}
	err = t.eachPack(func(id pack.ID, use record.Pack) error {
		if use.Stage == record.Lost { // an earlier try may have ended before its files were flagged
			lost[id] = true
		}
		if use.Stage != record.Retired {
			return nil
		}
		err := t.sendAgain(ctx, id, use, head.Epoch)
		if errors.Is(err, ErrDamaged) {
			lost[id], err = true, t.giveUp(id)
		}
		return err
	})
	if err == nil && len(lost) > 0 {
		err = errors.Join(t.flagLost(record.MarkTable, lost), t.flagLost(record.OrphanTable, lost))
	}
	if err != nil {
		return err
	}
	return t.changeHead(func(h *record.Head) { h.Retired = false })
}

func (t *Tree) sendAgain(ctx context.Context, id pack.ID, use record.Pack, epoch uint64) error {
	content := buffer.Get(int(use.End))
	defer content.Release()
	if !t.readSound(id, content.B) {
		if err := t.archive.ReadPack(ctx, use.Sent(id), content.B, 0); err != nil {
			return onRemote(err)
		}
	}
	sent, err := t.putPack(ctx, id, content.B, use.Live, epoch)
	if err != nil {
		return err
	}
	return t.changePacks([]pack.ID{id}, func(_ *txn, _ pack.ID, use *record.Pack) {
		use.Stage, use.Tag, use.Needed = record.Uploaded, sent.Tag, t.generation
	})
}

// readSound fills content from the local copy of a pack that was sent before, and says whether that may take the remote's place.
func (t *Tree) readSound(id pack.ID, content []byte) bool {
	whole := pack.Range{Pack: id, End: int64(len(content))}
	if !t.packs.Holds(whole) || t.packs.ReadAt(id, content, 0) != nil || !t.packs.Holds(whole) {
		return false
	}
	// A copy of the folder may have zeros for holes, also in chunks that only other machines need. Sealed bytes have no such run.
	if bytes.Contains(content, make([]byte, 32)) {
		return false
	}
	for from := ""; ; {
		chunks, next, err := t.chunksIn(id, from)
		if err != nil || len(chunks) == 0 {
			return err == nil
		}
		if from = next; slices.ContainsFunc(chunks, t.lacks) {
			return false
		}
	}
}

// lacks says whether the disk has no whole and undamaged copy of a chunk.
func (t *Tree) lacks(c pack.Chunk) bool {
	return !t.packs.Holds(c.Range()) || errors.Is(t.packs.Check(&c), ErrDamaged)
}

// giveUp lets a pack that the remote has lost be evicted at once: saving what the next one holds may need its room.
func (t *Tree) giveUp(id pack.ID) error {
	if err := t.keepWhatIsHere(id); err != nil {
		return err
	}
	t.packsFreed.Store(true)
	return t.changePacks([]pack.ID{id}, func(_ *txn, _ pack.ID, use *record.Pack) { use.Stage, use.Tag = record.Lost, pack.Tag{} })
}

// keepWhatIsHere moves the chunks that the disk holds whole out of a pack that the remote has lost.
func (t *Tree) keepWhatIsHere(id pack.ID) error {
	t.roomMu.Lock()
	defer t.roomMu.Unlock()
	for from := ""; ; {
		chunks, next, err := t.chunksIn(id, from)
		if err != nil || len(chunks) == 0 {
			return err
		}
		chunks, from = slices.DeleteFunc(chunks, t.lacks), next
		var room int64
		for _, c := range chunks {
			room += c.StoredSize()
		}
		if err := t.makeRoom(room, space.Upkeep, false); err != nil {
			return err
		}
		t.ledger.Add(-room)
		if moved, err := t.moveChunks(chunks); err != nil {
			return err
		} else if !moved && t.ledger.Free(space.Upkeep) < room {
			return t.full(room)
		}
	}
}

// flagLost flags those of a table's inodes that are in lost packs. Only unsent ones can be, and
// nameless ones, which a write may bring back.
func (t *Tree) flagLost(table string, lost packSet) error {
	for from := table; ; {
		var key string
		err := t.view(func(x *txn) (err error) {
			key, _, err = x.first(table, from)
			return err
		})
		if err != nil || key == "" {
			return err
		}
		ino, damaged := Ino(record.Number(key, 0)), false
		from = record.Key(table, uint64(ino)+1)
		if err = t.eachChunk(ino, func(c *record.Chunk) { damaged = damaged || lost[c.Pack] }); err == nil && damaged {
			err = t.setDamaged(ino, true)
		}
		if err = unlessDeleted(err); err != nil {
			return err
		}
	}
}

func (t *Tree) setDamaged(ino Ino, damaged bool) error {
	return t.tryUpdate(space.Upkeep, withInode(ino, func(_ *txn, n *inode) error {
		n.Damaged, n.changed = damaged, n.Damaged != damaged
		return nil
	}))
}
