package tree

import (
	"context"
	"errors"
	"slices"

	"github.com/larderfs/larder/cache/internal/index"
	"github.com/larderfs/larder/cache/internal/record"
	"github.com/larderfs/larder/cache/internal/space"
)

// Their content replaces a file's in place only where nobody can see a mixture.
// Else it goes into a new inode, which takes over the identity and the names.

// One transaction takes a file of up to this many slots and chunks.
const stepSlots, stepChunks = 32, 64

var errBaseChanged = errors.New("the file has changed here")

func fitsOneStep(node *record.Node) bool {
	chunks := 0
	for _, slot := range node.Slots[:min(len(node.Slots), stepSlots)] {
		chunks += len(slot.Chunks)
	}
	return len(node.Slots) <= stepSlots && chunks <= stepChunks
}

// mayChangeInPlace says whether an inode holds the published content, and either nobody has it open, or only readers and it just grows.
func (im *importer) mayChangeInPlace(x *txn, n *inode, node *record.Node) (may, grows bool, err error) {
	mark, err := x.markOf(n)
	grows = !im.isNewer(node, record.Rewrite, n.Stamps[record.Rewrite]) && node.Size >= n.Size
	f := x.tree.files.get(n.ino)
	undisturbed := f == nil || (grows && !x.tree.files.hasWriter(n.ino) && !f.hasBuffered())
	return undisturbed && mark.Changed[record.Content] == 0 && !n.Trimming && node.Coverage != record.NoSlots, grows, err
}

func (im *importer) mergeFile(x *txn, n *inode, node *record.Node, staged Ino) error {
	mark, err := x.markOf(n)
	if err != nil {
		return err
	}
	edited := mark.Changed[record.Content] != 0
	// A file that they have made partial must not take this machine's writes out of sight.
	withdrawn := false
	if edited || x.tree.files.hasWriter(n.ino) {
		if withdrawn, err = im.isHidden(x, node.Names[0].Folder); err != nil {
			return err
		}
	}
	if !withdrawn && !im.isNewer(node, record.Content, n.Stamps[record.Content]) {
		return im.mergeAllButContent(x, n, node)
	}
	inPlace, grows, err := im.mayChangeInPlace(x, n, node)
	if err != nil {
		return err
	}
	if inPlace && !withdrawn && staged == 0 && fitsOneStep(node) && (grows || node.Coverage == record.ChangedSlots || n.Slots <= stepSlots) {
		if err := im.overwrite(x, n, node, grows); err != nil {
			return err
		}
		mark.Changed[record.Times] = 0
		return im.mergeAllButContent(x, n, node)
	}
	fresh, err := im.build(x, node, staged)
	if err != nil {
		return err
	}
	return im.replace(x, n, fresh, node, edited)
}

// isHidden says whether one of their folders lies among another machine's partial files.
func (im *importer) isHidden(x *txn, id record.ID) (bool, error) {
	folder, err := x.byID(id)
	if err != nil || folder == nil {
		return id.Counter == uint64(Partial), err
	}
	_, visible, err := x.pathOf(folder.Home)
	return !visible && folder.ino != Root, err
}

func (im *importer) overwrite(x *txn, n *inode, node *record.Node, grows bool) error {
	slots := node.Slots
	if node.Coverage == record.AllSlots && !grows {
		slots = slices.Clone(slots)
		for number := range n.Slots {
			if !slices.ContainsFunc(node.Slots, func(s record.PlacedSlot) bool { return s.Number == number }) {
				slots = append(slots, record.PlacedSlot{Number: number})
			}
		}
	}
	for _, slot := range slots {
		if err := im.putSlot(x, n, slot); err != nil {
			return err
		}
	}
	x.changedInPlace(n, node.Size, grows)
	n.Damaged = node.Damaged
	return nil
}

func (im *importer) putSlot(x *txn, n *inode, slot record.PlacedSlot) error {
	for _, c := range slot.Chunks {
		if err := im.learnPlace(x, c, true); err != nil {
			return err
		}
	}
	return second(x.editSlot(n, slot.Number, func(record.Extents) record.Extents { return slot.Extents }))
}

// build returns a nameless inode with a node's content.
func (im *importer) build(x *txn, node *record.Node, staged Ino) (n *inode, err error) {
	spec := Spec{Mode: node.Mode, Device: node.Device, Target: node.Target}
	switch isFile := (&inode{Inode: record.Inode{Mode: node.Mode}}).isFile(); {
	case !isFile:
		return x.newInode(spec)
	case staged != 0:
		n, err = x.namedInode(staged)
	case node.Coverage != record.AllSlots || !fitsOneStep(node):
		return nil, errLarge
	default:
		n, err = x.newInode(spec)
		for i := 0; err == nil && i < len(node.Slots); i++ {
			err = im.putSlot(x, n, node.Slots[i])
		}
	}
	if err == nil {
		n.Size, n.Damaged, n.changed = node.Size, node.Damaged, true
		x.OnCommit(func() { x.tree.files.resized(n) })
	}
	return n, err
}

// replace gives fresh the place of old, which becomes a conflict copy if it is edited here, now or later.
func (im *importer) replace(x *txn, old, fresh *inode, node *record.Node, edited bool) error {
	path, _, pathErr := x.pathOf(old.Home)
	mark, markErr := x.markOf(fresh)
	names, err := x.namesOf(old)
	if err = errors.Join(err, pathErr, markErr, x.copyXattrs(old, fresh)); err != nil {
		return err
	}
	*mark = *old.mark
	for _, facet := range [...]record.Facet{record.Content, record.Rewrite, record.Whole, record.Times} {
		mark.Changed[facet] = 0
	}
	for key, touch := range x.touchesOf(old, touchedXattr+addedName+droppedName) {
		x.Put(fresh.key(record.MarkTable)+key[len(old.key(record.MarkTable)):], touch.Encode(), index.Scattered)
	}
	fresh.Mode, fresh.UID, fresh.GID, fresh.Ctime, fresh.Conflict = old.Mode, old.UID, old.GID, old.Ctime, old.Conflict
	for _, name := range names {
		if err := x.dropName(name.folder, name.link, old); err != nil {
			return err
		}
		x.addName(name.folder, name.link, name.Name.Name, fresh)
	}
	x.disown(old)
	x.setID(fresh, node.ID)
	x.setPin(fresh, x.tree.pins.roots[old.ino])
	if err := im.mergeAllButContent(x, fresh, node); err != nil {
		return err
	}
	if now, visible, err := x.pathOf(fresh.Home); err != nil {
		return err
	} else if visible {
		path = now
	}
	if im.merged = im.merged || edited; edited {
		return x.revive(old, path)
	}
	x.supersede(old, path)
	return nil
}

// applyLarge is applyNode in several transactions.
func (im *importer) applyLarge(ctx context.Context, node *record.Node) error {
	t := im.tree
	err := im.growInSteps(node)
	if err == nil {
		grown := *node
		grown.Coverage, grown.Slots = record.ChangedSlots, nil
		err = t.importStep(space.Growth, func(x *txn) error { return im.applyNode(x, &grown, 0) })
	}
	if errors.Is(err, errLarge) {
		err = im.stage(node)
	}
	if !errors.Is(err, errBaseChanged) {
		return err
	}
	whole := *node
	if whole.Slots, err = im.publishedSlots(ctx, node); err != nil {
		return err
	}
	whole.Coverage = record.AllSlots
	return im.stage(&whole)
}

// inSteps applies slots, as many to a transaction as fit.
func (im *importer) inSteps(slots []record.PlacedSlot, target func(*txn) (*inode, error), after func(*txn, *inode, record.PlacedSlot)) error {
	for len(slots) > 0 {
		var done int
		err := im.tree.importStep(space.Growth, func(x *txn) error {
			n, err := target(x)
			for done = 0; err == nil && done < min(len(slots), batchChanges) && !x.isFull(); done++ {
				err = im.putSlot(x, n, slots[done])
			}
			if err == nil {
				after(x, n, slots[done-1])
			}
			return err
		})
		if err != nil {
			return err
		}
		slots = slots[done:]
	}
	return nil
}

// growInSteps appends in place, so that each step leaves a longer start of their file. It gives errLarge if it cannot.
func (im *importer) growInSteps(node *record.Node) error {
	if len(node.Slots) == 0 {
		return errLarge
	}
	return im.inSteps(node.Slots, func(x *txn) (*inode, error) {
		n, err := x.byID(node.ID)
		if err != nil || n == nil {
			return nil, errors.Join(err, errLarge)
		}
		if may, grows, err := im.mayChangeInPlace(x, n, node); err != nil || (may && grows) {
			return n, err
		}
		return nil, errLarge
	}, func(x *txn, n *inode, last record.PlacedSlot) {
		x.changedInPlace(n, max(n.Size, min(node.Size, slotStart(last.Number+1))), true)
	})
}

// stage builds their content in a nameless inode, on top of this machine's copy of
// the published one if need be, and then applies the node.
func (im *importer) stage(node *record.Node) error {
	t := im.tree
	step := func(change func(*txn) error) error { return t.importStep(space.Growth, change) }
	f, err := t.scratchFile(step, Spec{Mode: node.Mode})
	if err != nil {
		return err
	}
	defer t.files.release(f, false)
	if node.Coverage != record.AllSlots {
		err = copySlots(step, f.ino, func(x *txn) (*inode, error) {
			n, err := x.byID(node.ID)
			if err != nil || n == nil {
				return nil, errors.Join(err, errBaseChanged)
			}
			if mark, err := x.markOf(n); err != nil || mark.Changed[record.Content] == 0 {
				return n, err
			}
			return nil, errBaseChanged
		})
	}
	if err == nil {
		err = im.inSteps(node.Slots, func(x *txn) (*inode, error) { return x.namedInode(f.ino) },
			func(_ *txn, n *inode, _ record.PlacedSlot) { n.Size = node.Size })
	}
	if err != nil {
		return err
	}
	return step(func(x *txn) error { return im.applyNode(x, node, f.ino) })
}

// scratchFile makes a nameless file, which is purged once the caller releases it, unless it has a name by then.
func (t *Tree) scratchFile(step func(func(*txn) error) error, spec Spec) (f *openFile, err error) {
	err = step(func(x *txn) error {
		n, err := x.newInode(spec)
		x.OnCommit(func() { f = t.files.acquire(t, n, false) })
		return err
	})
	return f, err
}

// copySlots makes an empty file share all chunks of another.
func copySlots(step func(func(*txn) error) error, to Ino, source func(*txn) (*inode, error)) error {
	for slot, more := uint64(0), true; more; {
		var next uint64
		err := step(func(x *txn) error {
			from, err := source(x)
			if err != nil {
				return err
			}
			n, err := x.namedInode(to)
			if err != nil {
				return err
			}
			for next = slot; next < from.Slots && !x.isFull(); {
				s, err := x.slotFrom(from, next)
				if err == nil {
					_, err = x.editSlot(n, s.number, func(record.Extents) record.Extents { return s.Extents })
				}
				if next = s.number + 1; err != nil {
					return err
				}
			}
			n.Size, n.Damaged, n.changed, more = from.Size, from.Damaged, true, next < from.Slots
			return nil
		})
		if slot = next; err != nil {
			return err
		}
	}
	return nil
}
