package tree

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"syscall"

	"github.com/larderfs/larder/cache/internal/archive"
	"github.com/larderfs/larder/cache/internal/codec"
	"github.com/larderfs/larder/cache/internal/index"
	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/cache/internal/record"
	"github.com/larderfs/larder/cache/internal/space"
)

var (
	// errLarge means that a node's content does not go in one transaction. Nothing has been changed for it.
	errLarge     = errors.New("the file takes several steps")
	errNoContext = onRemote(codec.Damaged("a commit", "it names a folder that there is not"))
)

// importer merges another machine's commit, or a checkpoint, into the tree. Where the outcome
// is not what they published, it leaves a mark, so that the next round publishes it.
// Each step may be done twice, so a crash only means starting again.
type importer struct {
	tree   *Tree
	commit *archive.Commit
	// base is the last commit that the tree knew: a greater stamp is a change that it has not seen.
	base  uint64
	packs map[pack.ID]pack.Sent
	// buried are their folders that this machine has deleted, and doomed its own that they have, until they are empty.
	buried map[record.ID]*record.Node
	doomed map[Ino]bool
	// gone are their deletions. They come last, so that a file which is replaced is never missing.
	gone map[record.ID]bool
	// seen has a bit for each inode that a checkpoint holds, and is nil for a commit.
	seen map[Ino]uint64
	// merged says that the outcome has changed something that a cut may hold.
	merged bool
}

func isFolderNode(node *record.Node) bool { return node.Mode&syscall.S_IFMT == syscall.S_IFDIR }

func (t *Tree) importCommit(ctx context.Context, c *archive.Commit, checkpoint bool, r *round) error {
	head, err := t.head()
	if err != nil {
		return err
	}
	im := &importer{
		tree: t, commit: c, base: max(head.Number, head.Own),
		packs: map[pack.ID]pack.Sent{}, buried: map[record.ID]*record.Node{}, doomed: map[Ino]bool{}, gone: map[record.ID]bool{},
	}
	for _, p := range c.Packs {
		im.packs[p.ID] = p
	}
	if checkpoint {
		im.seen = map[Ino]uint64{}
	}
	if r != nil {
		defer func() { r.outdated = r.outdated || im.merged || err != nil }()
	}
	for range 8 { // a folder may be deleted here after its node has passed
		err = t.eachBatch(ctx, c, func(items []record.Item) error {
			im.merged = im.merged || (r != nil && slices.ContainsFunc(items, r.footprint.clashes))
			return im.apply(ctx, im.arrange(items))
		})
		if !errors.Is(err, errNoContext) {
			break
		}
	}
	if err == nil && checkpoint {
		err = im.findMissing()
	}
	if err == nil {
		err = im.applyDeletions(ctx)
	}
	if err == nil {
		err = im.keepDoomed()
	}
	return err
}

// arrange sets the deletions aside, and adds the places of each node's chunks, which count even if its content is not taken.
func (im *importer) arrange(items []record.Item) []record.Item {
	all := make([]record.Item, 0, 2*len(items))
	for _, item := range items {
		if item.Gone != nil {
			im.gone[*item.Gone] = true
		} else if all = append(all, item); item.Node != nil && im.base > 0 {
			for _, slot := range item.Node.Slots {
				for i := range slot.Chunks {
					all = append(all, record.Item{Moved: &slot.Chunks[i]})
				}
			}
		}
	}
	return all
}

// importStep commits a change that is another machine's. It makes room, but never waits for uploads: those wait for it.
func (t *Tree) importStep(priority space.Priority, change func(*txn) error) error {
	return t.stepInTurn(priority, func(x *txn) error {
		x.importing = true
		x.OnCommit(func() { t.imports++ })
		return change(x)
	})
}

// stepInTurn commits a change that no caller has asked for, and announces it.
func (t *Tree) stepInTurn(priority space.Priority, change func(*txn) error) error {
	return t.despiteFullDisk(func() error {
		for {
			err := t.tryUpdate(priority, func(x *txn) error {
				x.announcing = true
				return change(x)
			})
			noRoom, ok := errors.AsType[*index.NoRoomError](err)
			if !ok {
				return err
			}
			if ok, err = t.takeByEvicting(noRoom.Need, priority); !ok && err == nil {
				err = t.takeSlowly(noRoom.Need, priority)
			}
			if err == nil {
				t.ledger.Add(-noRoom.Need)
			} else if head, _ := t.head(); priority == space.Growth && errors.Is(err, syscall.ENOSPC) && !head.Joining {
				priority = space.Promised // what fills the cache cannot be sent before this is read
			} else {
				return err
			}
		}
	})
}

// isFull says whether a transaction should take no further item.
func (x *txn) isFull() bool { return x.Changes()+2*len(x.touched) >= batchChanges }

func (im *importer) apply(ctx context.Context, items []record.Item) error {
	for len(items) > 0 {
		if err := im.tree.awaitWatcher(ctx); err != nil {
			return err
		}
		var done int
		var large bool
		priority := space.Growth
		if items[0].Gone != nil {
			priority = space.Upkeep
		}
		err := im.tree.importStep(priority, func(x *txn) error {
			for done, large = 0, false; done < min(len(items), 2*batchChanges) && !x.isFull(); done++ {
				err := im.applyItem(x, items[done])
				if large = errors.Is(err, errLarge); large {
					break
				} else if err != nil {
					return err
				}
			}
			return nil
		})
		if err == nil && large {
			err = im.applyLarge(ctx, items[done].Node)
			done++
		}
		if err != nil {
			return err
		}
		items = items[done:]
	}
	return nil
}

func (im *importer) applyItem(x *txn, item record.Item) error {
	switch {
	case item.Node != nil:
		return im.applyNode(x, item.Node, 0)
	case item.Moved != nil:
		return im.learnPlace(x, *item.Moved, false)
	}
	n, err := x.byID(*item.Gone)
	if x.dropCounted(item.Gone.Key(record.GraveTable)); err != nil || n == nil || n.ino < FirstIno || !n.isShared() {
		return err
	}
	return im.remove(x, n)
}

func (im *importer) see(ino Ino) {
	if im.seen != nil {
		im.seen[ino/64] |= 1 << (ino % 64)
	}
}

// findMissing takes what a checkpoint lacks for deleted.
func (im *importer) findMissing() error {
	return im.tree.eachInode(func(x *txn, n *inode) error {
		if n.Links == 0 || im.seen[n.ino/64]&(1<<(n.ino%64)) != 0 {
			return nil
		}
		mark, err := x.markOf(n)
		if mark.Born == 0 {
			im.gone[n.ID] = true
		}
		return err
	})
}

func (im *importer) applyDeletions(ctx context.Context) error {
	ids := slices.SortedFunc(maps.Keys(im.gone), func(a, b record.ID) int {
		return cmp.Or(cmp.Compare(a.Writer, b.Writer), cmp.Compare(a.Counter, b.Counter))
	})
	items := make([]record.Item, len(ids))
	for i := range ids {
		items[i].Gone = &ids[i]
	}
	return im.apply(ctx, items)
}

// vacate frees a name for an inode of theirs.
func (im *importer) vacate(x *txn, folder *inode, name string) error {
	s, err := x.find(folder.ino, name)
	if err == nil && s.holder != nil && im.gone[s.holder.ID] && s.holder.ino >= FirstIno && !s.holder.isFolder() {
		if err = im.remove(x, s.holder); err == nil {
			s, err = x.find(folder.ino, name)
		}
	}
	if err != nil || s.holder == nil {
		return err
	}
	return x.displace(s)
}

// remove carries out their deletion, unless an edit or a new name here beats it.
func (im *importer) remove(x *txn, n *inode) error {
	mark, markErr := x.markOf(n)
	names, err := x.namesOf(n)
	if err = errors.Join(err, markErr); err != nil {
		return err
	}
	edited := n.isFile() && mark.Changed[record.Content] != 0
	lost := slices.DeleteFunc(slices.Clone(names), func(name ownName) bool { return edited || x.isAdded(n, mark, name) })
	if n.isFolder() && n.Size > 0 && len(lost) > 0 {
		im.doomed[n.ino] = true
		return nil
	}
	path, err := x.pathIfOpen(n)
	for _, name := range lost {
		err = errors.Join(err, x.dropName(name.folder, name.link, n))
	}
	if err != nil {
		return err
	}
	if n.Links > 0 {
		x.markNew(n)
		im.merged = true
	} else {
		x.disown(n)
		x.supersede(n, path)
	}
	for _, name := range lost {
		if folder := name.folder; im.doomed[folder.ino] && folder.Size == 0 && folder.Links > 0 {
			if err := im.remove(x, folder); err != nil {
				return err
			}
		}
	}
	return nil
}

// keepDoomed keeps the folders that they deleted and that still hold something.
func (im *importer) keepDoomed() error {
	for batch := range slices.Chunk(slices.Sorted(maps.Keys(im.doomed)), batchChanges/4) {
		err := im.tree.importStep(space.Promised, func(x *txn) error {
			for _, ino := range batch {
				if n, err := x.folder(ino); err == nil {
					x.markNew(n)
					im.merged = true
				} else if unlessDeleted(err) != nil {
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
