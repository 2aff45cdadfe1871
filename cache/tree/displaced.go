package tree

import (
	"bytes"
	"context"
	"errors"
	"slices"

	"github.com/larderfs/larder/cache/internal/buffer"
	"github.com/larderfs/larder/cache/internal/record"
	"github.com/larderfs/larder/cache/internal/space"
)

// displacement is an inode at a conflict name, and the name that it wanted.
type displacement struct {
	key      string
	from, to spot
}

// displacementAt leaves from empty if the inode has moved on.
func (x *txn) displacementAt(key string) (d displacement, err error) {
	d.key = key
	link := record.LinkFromKey(key)
	wanted, err := x.Get(key)
	if err != nil {
		return d, err
	}
	entry, err := x.entry(link)
	if err != nil || entry == nil || entry.Inode != record.Number(key, 0) {
		return d, err
	}
	if d.to, err = x.find(Ino(link.Folder), string(wanted)); err != nil {
		return d, err
	}
	d.from, err = x.find(Ino(link.Folder), entry.Name)
	return d, err
}

// settleDisplaced undoes the conflict copies that are needless, before they are published: the name has
// become free, the content is the same, or both are folders. It needs the turn, and no commit half applied.
func (t *Tree) settleDisplaced(ctx context.Context) error {
	for !t.options.ReadOnly {
		var d displacement
		err := t.view(func(x *txn) error {
			key, _, err := x.first(record.DisplacedTable, "")
			if err == nil && key != "" {
				d, err = x.displacementAt(key)
			}
			return err
		})
		if err != nil || d.key == "" {
			return err
		}
		same, err := t.areAlike(ctx, d.from.holder, d.to.holder)
		if err != nil {
			return err
		}
		err = t.stepInTurn(space.Promised, func(x *txn) error {
			now, err := x.displacementAt(d.key)
			if err != nil {
				return err
			}
			return x.settle(now, same && isUnchanged(d.from.holder, now.from.holder) && isUnchanged(d.to.holder, now.to.holder))
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func isUnchanged(before, now *inode) bool {
	return now != nil && before.ino == now.ino && before.Size == now.Size && before.Ctime.Equal(now.Ctime) && before.Mtime.Equal(now.Mtime)
}

func (x *txn) settle(d displacement, same bool) error {
	n, other := d.from.holder, d.to.holder
	switch {
	case n == nil:
	case other == nil && (d.to.folder.ino != Root || !Reserved(d.to.name)):
		if err := x.moveName(d.from, d.to, NoReplace); err != nil {
			return err
		}
	case other == nil:
	case n.isFolder() && other.isFolder():
		if err := x.moveChildren(n, other); err != nil || n.Size > 0 {
			return err
		}
		fallthrough
	case same || n == other:
		path, _, err := x.pathOf(d.to.link)
		if err = errors.Join(err, x.addMissingXattrs(n, other), x.dropName(d.from.folder, d.from.link, n)); err != nil {
			return err
		}
		if n.Links == 0 {
			x.supersede(n, path)
		}
	}
	x.Delete(d.key)
	return nil
}

func (x *txn) addMissingXattrs(from, to *inode) error {
	attrs, err := x.xattrsOf(from)
	for _, attr := range attrs {
		_, old, getErr := x.xattr(to, attr.Name)
		if err = errors.Join(err, getErr); err == nil && old == nil && to.Xattrs < maxXattrs && attr.Name != arrivalXattr {
			err = x.putXattr(to, attr)
		}
	}
	return err
}

// moveChildren moves some of a folder's entries to another.
func (x *txn) moveChildren(from, to *inode) error {
	keys, _, err := x.keys(from.key(record.EntryTable), "", batchChanges/16)
	for _, key := range keys {
		link := record.LinkFromKey(record.Key(record.LinkTable, 0) + key[1:])
		name, nameErr := x.nameAt(link)
		if err = errors.Join(err, nameErr); err != nil {
			return err
		}
		old, oldErr := x.find(from.ino, name)
		s, findErr := x.find(to.ino, name)
		if err = errors.Join(oldErr, findErr); err != nil {
			return err
		}
		conflict := old.holder.Conflict
		if s.holder == nil {
			err = x.moveName(old, s, NoReplace)
			old.holder.Conflict = conflict
		} else if err = x.dropName(from, link, old.holder); err == nil {
			_, err = x.addConflictName(to, name, old.holder)
		}
	}
	return err
}

// areAlike says whether two files, either of which may be nil, have the same content.
func (t *Tree) areAlike(ctx context.Context, a, b *inode) (same bool, err error) {
	if a == nil || b == nil || a.kind() != b.kind() || a.isFolder() || a.Size != b.Size || a.Target != b.Target || a.Device != b.Device {
		return false, nil
	}
	if !a.isFile() {
		return true, nil
	}
	err = t.withFile(a.ino, func(one *openFile) error {
		return t.withFile(b.ino, func(other *openFile) (err error) {
			same, err = t.compare(ctx, one, other)
			return err
		})
	})
	if errors.Is(err, ErrDamaged) {
		return false, nil
	}
	return same, unlessDeleted(err)
}

// compare reads only the slots that are not made of the same chunks.
func (t *Tree) compare(ctx context.Context, a, b *openFile) (bool, error) {
	if a.hasBuffered() || b.hasBuffered() {
		return false, nil
	}
	buffers := [...]*buffer.Buffer{buffer.Get(slotSize), buffer.Get(slotSize)}
	defer buffers[0].Release()
	defer buffers[1].Release()
	for slot := uint64(0); ; slot++ {
		var next [2]storedSlot
		for i, f := range [...]*openFile{a, b} {
			next[i].number = uint64(MaxFileSize / slotSize)
			err := t.viewInode(f.ino, func(x *txn, n *inode) (err error) {
				if slot < n.Slots {
					next[i], err = x.slotFrom(n, slot)
				}
				return err
			})
			if err != nil {
				return false, err
			}
		}
		if slot = min(next[0].number, next[1].number); slot == uint64(MaxFileSize/slotSize) {
			return true, nil
		}
		if next[0].number == next[1].number && slices.Equal(next[0].Extents, next[1].Extents) {
			continue
		}
		var content [2][]byte
		for i, f := range [...]*openFile{a, b} {
			length, err := f.read(ctx, buffers[i].B, slotStart(slot))
			if content[i] = buffers[i].B[:length]; err != nil {
				return false, err
			}
		}
		if !bytes.Equal(content[0], content[1]) {
			return false, nil
		}
	}
}
