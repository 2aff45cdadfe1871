package tree

import (
	"errors"
	"maps"
	"slices"

	"github.com/larderfs/larder/cache/internal/index"
	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/cache/internal/record"
	"github.com/larderfs/larder/cache/internal/space"
)

// A cut leaves out the files that are in the middle of being written, and those
// with no name. Their data is sent all the same, so that it can be evicted, and
// the commit holds its packs against gc.

// The packs of a file with more slots are not looked up in every round.
const exactHoldSlots = 1024

// heldBack returns those of some unsettled files that the cut of a generation can leave out, and whether each is published.
// One whose name has changed must go, or the remote's tree could hold that name twice.
func (x *txn) heldBack(unsettled []Ino, cut record.Generation) (map[Ino]bool, error) {
	held := map[Ino]bool{}
	for _, ino := range unsettled {
		n, err := x.inode(ino)
		if err != nil {
			if err = unlessDeleted(err); err != nil {
				return nil, err
			}
			continue
		}
		mark, err := x.markOf(n)
		if err != nil {
			return nil, err
		}
		if isDirty(mark) && (mark.Born == cut || (mark.Born == 0 && mark.Changed[record.Names] == 0)) {
			held[ino] = mark.Born == 0
		}
	}
	return held, nil
}

// noteHeldBack keeps the marks of what the cut leaves out from being cleared with it.
func (r *round) noteHeldBack() error {
	for batch := range slices.Chunk(slices.Sorted(maps.Keys(r.held)), batchChanges/4) {
		err := r.tree.tryUpdate(space.Upkeep, func(x *txn) error {
			for _, ino := range batch {
				err := withInode(ino, func(x *txn, n *inode) error {
					mark, err := x.markOf(n)
					if mark.HeldIn = r.generation; mark.Born == r.generation {
						mark.Born++
					}
					return err
				})(x)
				if err = unlessDeleted(err); err != nil {
					return err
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

type packSet = map[pack.ID]bool

// holding is what this mount keeps from gc. It belongs to whoever has the turn.
type holding struct {
	files map[Ino]*fileHold
	// loose packs are held by an earlier mount or an unfinished round, for files that are not known.
	loose packSet
}

// fileHold has the packs that a file may be in. For a large one, all that are sent while it is left out are added.
type fileHold struct {
	packs packSet
	// lookedUp says that they were looked up while it was large, and changes is its count of changes then.
	lookedUp bool
	changes  uint64
}

// planHolds works out the packs that the files which the cut leaves out are in.
func (r *round) planHolds() error {
	t := r.tree
	r.holders = slices.Collect(maps.Keys(r.held))
	err := r.view(func(x *txn) error {
		return x.Scan(record.OrphanTable, "", func(key string, _ []byte) bool {
			if ino := Ino(record.Number(key, 0)); t.files.get(ino) != nil {
				r.holders = append(r.holders, ino)
			}
			return true
		})
	})
	for _, ino := range r.holders {
		packs, failure := r.packsOf(ino)
		maps.Copy(r.holds, packs)
		err = errors.Join(err, unlessDeleted(failure))
	}
	return err
}

func (r *round) packsOf(ino Ino) (packSet, error) {
	t, holds := r.tree, &r.tree.uplink.holds
	var small, named bool
	if err := t.viewFile(ino, func(n *inode) { small, named = n.Slots <= exactHoldSlots, n.Links > 0 }); err != nil {
		return nil, err
	}
	file := holds.files[ino]
	if small {
		file = &fileHold{packs: packSet{}}
	} else if file == nil {
		file = &fileHold{packs: maps.Clone(holds.loose)}
	}
	holds.files[ino] = file
	var changes uint64
	written := t.files.hasWriter(ino)
	if f := t.files.get(ino); f != nil && !written && !f.hasBuffered() {
		changes = f.changes.Load()
	} else if f != nil {
		written = true
	}
	if !small && (named || written) {
		for id := range r.unsent {
			file.packs[id] = true
		}
	}
	// What a large file with a name had before is kept by its published version.
	if !small && (named || (file.lookedUp && (written || changes == file.changes))) {
		return file.packs, nil
	}
	err := t.eachChunk(ino, func(c *record.Chunk) { file.packs[c.Pack] = true })
	file.lookedUp, file.changes = !small && err == nil, changes
	return file.packs, err
}

// holdInstead asks for a round that holds the pack to which another machine has moved a chunk, if
// this mount holds the one that it was in. It says whether it does.
func (x *txn) holdInstead(from, to pack.ID) bool {
	t := x.tree
	if !x.has(record.Hold{Home: t.home, Writer: t.writer, Pack: from}.Key()) {
		return false
	}
	x.OnCommit(func() {
		for _, file := range t.uplink.holds.files {
			if file.packs[from] {
				file.packs[to] = true
			}
		}
		t.holdLoosely(packSet{to: true})
	})
	return true
}

// finishHolds is told that a round's commit has replaced all earlier holds.
func (r *round) finishHolds() {
	u := r.tree.uplink
	clear(u.holds.loose)
	maps.DeleteFunc(u.holds.files, func(ino Ino, _ *fileHold) bool { return !slices.Contains(r.holders, ino) })
	u.update(func() { u.holders, u.looseHolds = r.holders, false })
}

// eachOwnHold visits the holds of this cache's mounts.
func (x *txn) eachOwnHold(visit func(record.Hold)) error {
	head, err := x.head()
	if err != nil {
		return err
	}
	return x.Scan(record.Key(record.HoldTable, head.Home), "", func(key string, _ []byte) bool {
		hold := record.HoldFromKey(key)
		if slices.ContainsFunc(head.Attempts[:], func(a record.Attempt) bool { return a.Writer == hold.Writer }) {
			visit(hold)
		}
		return true
	})
}

func (t *Tree) loadHolds() error {
	held := packSet{}
	err := t.view(func(x *txn) error { return x.eachOwnHold(func(hold record.Hold) { held[hold.Pack] = true }) })
	t.holdLoosely(held)
	return err
}

func (t *Tree) holdLoosely(packs packSet) {
	u := t.uplink
	maps.Copy(u.holds.loose, packs)
	u.update(func() { u.looseHolds = len(u.holds.loose) > 0 })
}

// holdNotes adds holds on packs and, with only, drops this cache's others.
func (t *Tree) holdNotes(packs packSet, only bool) (notes []index.Change, err error) {
	missing := maps.Clone(packs)
	err = t.view(func(x *txn) error {
		return x.eachOwnHold(func(hold record.Hold) {
			if hold.Writer == t.writer && packs[hold.Pack] {
				delete(missing, hold.Pack)
			} else if only {
				notes = append(notes, index.Change{Key: hold.Key()})
			}
		})
	})
	for id := range missing {
		notes = append(notes, index.Change{Key: record.Hold{Home: t.home, Writer: t.writer, Pack: id}.Key(), Value: []byte{}})
	}
	return notes, err
}
