package tree

import (
	"context"
	"errors"
	"slices"

	"github.com/larderfs/larder/cache/internal/archive"
	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/cache/internal/record"
)

const partSize = 4 << 20

// gatherer turns a round's snapshot into a commit's records: deletions, then nodes,
// each after the folders above it, then chunks that have moved.
type gatherer struct {
	*round
	into *archive.Commit
	// checkpoint takes every inode whole, and stamp is what the changed facets get.
	checkpoint bool
	stamp      uint64
	folders    map[Ino]bool
	// packs are those that the records name.
	packs map[pack.ID]record.Pack
	batch []*gathered
}

type gathered struct {
	*record.Node
	ino Ino
	// more is the key from which its slots go on, if one view was not enough.
	more string
}

func (r *round) gather(ctx context.Context, into *archive.Commit, checkpoint bool) (map[pack.ID]record.Pack, error) {
	g := &gatherer{round: r, into: into, checkpoint: checkpoint, stamp: record.ThisCommit, folders: map[Ino]bool{}, packs: map[pack.ID]record.Pack{}}
	table := record.MarkTable
	if checkpoint || r.unseeded {
		table = record.InodeTable
	}
	if checkpoint {
		g.stamp = into.Number
		return g.packs, g.addNodes(ctx, table)
	}
	err := g.addEach(ctx, record.GraveTable, func(_ *txn, key string) (*record.Item, error) {
		return &record.Item{Gone: new(record.IDFromKey(key))}, nil
	})
	if err == nil {
		err = g.addNodes(ctx, table)
	}
	if err != nil {
		return nil, err
	}
	return g.packs, g.addEach(ctx, record.MoveTable, g.movedItem)
}

func (g *gatherer) emit(ctx context.Context, item record.Item) error {
	if !g.checkpoint {
		g.footprint.add(item)
	}
	c := g.into
	for c.Records = item.AppendTo(c.Records); len(c.Records) > partSize; c.Records = slices.Delete(c.Records, 0, partSize) {
		part, err := g.tree.archive.PutPart(ctx, c.Records[:partSize])
		if err != nil {
			return onRemote(err)
		}
		c.Parts = append(c.Parts, part)
	}
	return nil
}

// addEach emits the item, if any, that each key of a table stands for.
func (g *gatherer) addEach(ctx context.Context, table string, itemOf func(*txn, string) (*record.Item, error)) error {
	for from := table; from != ""; {
		var items []record.Item
		err := g.view(func(x *txn) error {
			keys, next, err := x.keys(table, from, batchChanges)
			for _, key := range keys {
				item, itemErr := itemOf(x, key)
				if err = errors.Join(err, itemErr); item != nil {
					items = append(items, *item)
				}
			}
			from = next
			return err
		})
		for i := 0; err == nil && i < len(items); i++ {
			err = g.emit(ctx, items[i])
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (g *gatherer) movedItem(x *txn, key string) (*record.Item, error) {
	c, err := x.findChunk(record.ChunkSum(key))
	if err != nil || c == nil {
		return nil, err
	}
	return &record.Item{Moved: &c.Chunk}, g.namePack(x, c.Pack)
}

func (g *gatherer) namePack(x *txn, id pack.ID) (err error) {
	if _, named := g.packs[id]; !named {
		g.packs[id], _, err = x.packRecord(id)
	}
	return err
}

// addNodes emits the inodes that a table's keys start with.
func (g *gatherer) addNodes(ctx context.Context, table string) error {
	for from := table; from != ""; g.batch = g.batch[:0] {
		err := g.view(func(x *txn) error {
			for range batchChanges / 4 {
				key, _, err := x.first(table, from)
				if from = ""; err != nil || key == "" {
					return err
				}
				ino := record.Number(key, 0)
				n, err := x.anyInode(Ino(ino))
				if err == nil {
					err = g.addNode(x, n, false)
				}
				if from = record.Key(table, ino+1); err != nil {
					return err
				}
			}
			return nil
		})
		for _, node := range g.batch {
			for err == nil && node.more != "" {
				err = g.view(withInode(node.ino, func(x *txn, n *inode) error { return g.addSlots(x, n, node) }))
			}
			if err == nil {
				err = g.emit(ctx, record.Item{Node: node.Node})
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (g *gatherer) addNode(x *txn, n *inode, asContext bool) error {
	if _, held := g.held[n.ino]; held || n.Links == 0 || !n.isShared() || g.folders[n.ino] {
		return nil
	}
	mark, err := x.markOf(n)
	if err != nil || (!isDirty(mark) && !g.checkpoint && (!asContext || n.ino < FirstIno)) {
		return err
	}
	if n.isFolder() {
		g.folders[n.ino] = true
	}
	node := &gathered{ino: n.ino, Node: g.describe(n, mark)}
	names, err := x.namesOf(n)
	for _, name := range names {
		node.Names, err = append(node.Names, name.Name), errors.Join(err, g.addNode(x, name.folder, true))
	}
	if g.batch = append(g.batch, node); err != nil {
		return err
	}
	if node.Xattrs, err = x.xattrsOf(n); err != nil || node.Coverage == record.NoSlots {
		return err
	}
	if node.more = n.key(record.SlotTable); node.Coverage == record.ChangedSlots {
		node.more = n.touchKey(touchedSlot, "")
	}
	return g.addSlots(x, n, node)
}

func (g *gatherer) describe(n *inode, mark *record.Mark) *record.Node {
	node := &record.Node{
		ID: n.ID, Scope: record.All, Conflict: n.Conflict, Damaged: n.Damaged, Stamps: n.Stamps,
		Mode: n.Mode, UID: n.UID, GID: n.GID, Device: n.Device, Atime: n.Atime, Mtime: n.Mtime, Ctime: n.Ctime, Target: n.Target,
	}
	for facet := range node.Stamps {
		if mark.Changed[facet] != 0 {
			node.Stamps[facet] = g.stamp
		}
	}
	besidesTimes := *mark
	besidesTimes.Changed[record.Times], besidesTimes.Changed[record.Ctime] = 0, 0
	switch {
	case !n.isFolder() || g.checkpoint || isDirty(&besidesTimes):
	case isDirty(mark):
		node.Scope = record.OnlyTimes
	default:
		node.Scope = record.Context
	}
	if !n.isFile() {
		return node
	}
	switch node.Size = n.Size; {
	case g.checkpoint || mark.Changed[record.Whole] != 0:
		node.Coverage = record.AllSlots
	case n.Slots <= smallFileSlots && (mark.Changed[record.Content] != 0 || mark.Changed[record.Names] != 0):
		node.Coverage = record.AllSlots // for a machine that has deleted it
	case mark.Changed[record.Content] != 0:
		node.Coverage = record.ChangedSlots
	}
	return node
}

// addSlots reads the next of a node's slots.
func (g *gatherer) addSlots(x *txn, n *inode, node *gathered) error {
	prefix := n.key(record.SlotTable)
	if node.Coverage == record.ChangedSlots {
		prefix = n.touchKey(touchedSlot, "")
	}
	keys, next, err := x.keys(prefix, node.more, batchChanges/4)
	if node.more = next; err != nil {
		return err
	}
	for _, key := range keys {
		slot := record.PlacedSlot{Number: record.Number(key[len(prefix)-1:], 0)}
		if slot.Extents, err = x.extents(n, slot.Number); err != nil {
			return err
		}
		for _, ref := range slot.Extents.Chunks() {
			c, err := x.chunk(ref.Sum)
			if err == nil {
				slot.Chunks, err = append(slot.Chunks, c.Chunk), g.namePack(x, c.Pack)
			}
			if err != nil {
				return err
			}
		}
		if len(slot.Extents) > 0 || node.Coverage == record.ChangedSlots {
			node.Slots = append(node.Slots, slot)
		}
	}
	return nil
}
