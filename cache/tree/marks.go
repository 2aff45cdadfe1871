package tree

import (
	"slices"
	"strings"

	"github.com/larderfs/larder/cache/internal/index"
	"github.com/larderfs/larder/cache/internal/record"
)

// An inode with no mark is as the last commit left it. That is all that merging
// and publishing rely on: a round sends the marked inodes as they are here.

// A file with more slots than this is published as the slots that changed.
const smallFileSlots = 16

// What follows an inode's number in the key of a touch.
const (
	touchedSlot  = "s"
	touchedXattr = "x"
	addedName    = "+"
	droppedName  = "-"
)

// nameChange is a name that an inode has gained or lost in this transaction.
type nameChange struct {
	record.Name
	link  record.Link
	added bool
}

// isShared is false for the folders of partial files, which belong to one machine each.
func (n *inode) isShared() bool { return n.ID.Counter != uint64(Partial) }

func newMark(g record.Generation) (m record.Mark) {
	for facet := range m.Changed {
		m.Changed[facet] = g
	}
	m.Born = g
	return m
}

func isDirty(m *record.Mark) bool { return m.Changed != [record.Facets]record.Generation{} }

// markOf returns an inode's mark, which an update may change.
func (x *txn) markOf(n *inode) (*record.Mark, error) {
	if n.mark != nil {
		return n.mark, nil
	}
	value, err := x.Get(n.key(record.MarkTable))
	if value != nil {
		n.storedMark, err = record.DecodeMark(value)
	}
	mark := n.storedMark
	if value == nil && x.tree.unseeded && n.was.Links > 0 && n.was.Stamps[record.Names] == 0 && n.isShared() {
		mark = newMark(1)
	}
	n.mark = &mark
	return n.mark, err
}

// soil marks facets as changed.
func (x *txn) soil(n *inode, facets ...record.Facet) {
	mark, err := x.markOf(n)
	x.Fail(err)
	for _, facet := range facets {
		mark.Changed[facet] = x.tree.generation
	}
}

// markNew says that the remote has no such inode.
func (x *txn) markNew(n *inode) {
	mark, err := x.markOf(n)
	x.Fail(err)
	*mark = newMark(x.tree.generation)
}

// tracks says whether a change of n is this machine's own, to an inode that has a mark if it needs one.
func (x *txn) tracks(n *inode) bool {
	return x.tree.archive != nil && !x.importing && n.was.Links > 0 && n.isShared()
}

// isExposed says whether the remote has the inode, or may come to have it from a cut that is taken.
func (x *txn) isExposed(n *inode) bool {
	mark, err := x.markOf(n)
	x.Fail(err)
	return mark.Born < x.tree.generation
}

func (x *txn) touch(key string) {
	x.Put(key, record.Touch{Generation: x.tree.generation}.Encode(), index.Scattered)
}

// touchCounted is touch for a table whose records count as unsent.
func (x *txn) touchCounted(key string, seen uint64) {
	if !x.has(key) {
		x.countMarks(1)
	}
	x.Put(key, record.Touch{Generation: x.tree.generation, Seen: seen}.Encode(), index.Scattered)
}

func (x *txn) dropCounted(key string) {
	if x.has(key) {
		x.countMarks(-1)
		x.Delete(key)
	}
}

// has is for updates, which a failure to read keeps from committing.
func (x *txn) has(key string) bool {
	value, err := x.Get(key)
	x.Fail(err)
	return value != nil
}

func (x *txn) countMarks(delta int64) {
	totals, err := x.totals()
	if x.Fail(err); err == nil {
		totals.Marks += delta
	}
}

func (n *inode) touchKey(kind, what string) string { return n.key(record.MarkTable) + kind + what }

func (n *inode) addedKey(link record.Link) string { return n.touchKey(addedName, link.EntryKey()[1:]) }

// droppedKey names the folder by its identity, which outlasts it.
func (x *txn) droppedKey(n *inode, name record.Name) string {
	sum := x.tree.names.Sum(append(name.Folder.Append([]byte(droppedName)), name.Name...))
	return n.touchKey(droppedName, string(sum[:]))
}

func (x *txn) xattrTouchKey(n *inode, name string) string {
	sum := x.tree.names.Sum([]byte(touchedXattr + name))
	return n.touchKey(touchedXattr, string(sum[:]))
}

// touchesOf returns an inode's touches of the given kinds.
func (x *txn) touchesOf(n *inode, kinds string) map[string]record.Touch {
	prefix, found := n.key(record.MarkTable), map[string]record.Touch{}
	x.Fail(scanDecoded(x, prefix, index.After(prefix), record.DecodeTouch, func(key string, touch record.Touch) bool {
		if strings.Contains(kinds, key[len(prefix):][:1]) {
			found[key] = touch
		}
		return true
	}))
	return found
}

// dropSomeTouches deletes as many of an inode's touches as fit the margin for deleting, and returns the key to go on from.
func (x *txn) dropSomeTouches(n *inode, from string) string {
	prefix := n.key(record.MarkTable)
	if !strings.HasPrefix(from, prefix) {
		from = index.After(prefix)
	}
	keys, next, err := x.keys(prefix, from, batchChanges)
	x.Fail(err)
	for _, key := range keys {
		x.Delete(key)
	}
	return next
}

func (x *txn) dropTouches(n *inode, kinds string) {
	for key := range x.touchesOf(n, kinds) {
		x.Delete(key)
	}
}

// noteName is told of each name that an inode gains or loses.
func (x *txn) noteName(n, folder *inode, link record.Link, name string, added bool) {
	if x.announcing {
		x.tell(Notice{Folder: folder.ino, Name: name})
	}
	if x.tracks(n) {
		n.nameChanges = append(n.nameChanges, nameChange{record.Name{Folder: x.idOf(folder), Name: name}, link, added})
		n.Conflict = n.Conflict && added
	}
}

// noteSlot is told of each change of a slot's extents.
func (x *txn) noteSlot(n *inode, slot uint64, old, now record.Extents) {
	n.edited = n.edited || !x.keepsContent
	if !x.tracks(n) {
		return
	}
	x.soil(n, record.Content)
	if end := int(min(max(n.was.Size-slotStart(slot), 0), slotSize)); !x.keepsContent && !slices.Equal(old.Within(0, end), now.Within(0, end)) {
		x.soil(n, record.Rewrite)
	}
	if n.Slots <= smallFileSlots || !x.isExposed(n) {
		x.soil(n, record.Whole)
	} else {
		x.touch(n.touchKey(touchedSlot, record.Key("", slot)))
	}
}

func (x *txn) noteXattr(n *inode, name string) {
	if x.tracks(n) {
		if x.soil(n, record.Xattrs); x.isExposed(n) {
			x.touch(x.xattrTouchKey(n, name))
		}
	}
}

// track marks what this machine has changed of an inode, at the end of a transaction.
func (x *txn) track(n *inode) {
	if x.tree.archive == nil || x.importing || !n.changed || !n.isShared() {
		return
	}
	switch {
	case n.Links == 0 && n.was.Links > 0:
		if x.isExposed(n) {
			x.touchCounted(n.ID.Key(record.GraveTable), max(n.Stamps[record.Names], n.Stamps[record.Content]))
		}
		x.disown(n)
	case n.Links > 0 && n.was.Links == 0:
		x.markNew(n)
	case n.Links > 0:
		x.trackChanges(n)
	}
	switch files := &x.tree.files; {
	case !n.isFile() || n.Links == 0:
	case len(n.nameChanges) > 0: // it may have replaced a file, which must not be missing meanwhile
		x.OnCommit(func() { files.settle(n.ino) })
	case n.loadedLen == 0 || n.isEdited():
		x.OnCommit(func() { files.unsettle(n.ino) })
	}
}

func (n *inode) isEdited() bool { return n.isFile() && (n.edited || n.Size != n.was.Size) }

func (x *txn) trackChanges(n *inode) {
	was := &n.was
	for facet, changed := range [record.Facets]bool{
		record.Names:   len(n.nameChanges) > 0,
		record.Content: n.isEdited(),
		record.Rewrite: n.isFile() && n.Size < was.Size,
		record.Whole:   n.isFile() && n.Size < was.Size,
		record.Mode:    n.Mode != was.Mode,
		record.Owner:   n.UID != was.UID || n.GID != was.GID,
		record.Times:   !n.Mtime.Equal(was.Mtime) || !n.Atime.Equal(was.Atime),
		record.Ctime:   true,
	} {
		if changed {
			x.soil(n, record.Facet(facet))
		}
	}
	if n.Damaged = n.Damaged && n.Size > 0; !x.isExposed(n) {
		return
	}
	for _, c := range n.nameChanges {
		if key := n.addedKey(c.link); c.added {
			x.touch(key)
		} else if x.touch(x.droppedKey(n, c.Name)); x.has(key) {
			x.Delete(key)
		}
	}
}

func (x *txn) storeMark(n *inode) {
	if n.mark == nil {
		return
	}
	key, was := n.key(record.MarkTable), isDirty(&n.storedMark)
	switch dirty := isDirty(n.mark); {
	case dirty && !was:
		x.countMarks(1)
		x.Put(key, n.mark.Encode(), index.Scattered)
	case dirty && *n.mark != n.storedMark:
		x.Put(key, n.mark.Encode(), index.SameSize)
	case !dirty && was:
		x.countMarks(-1)
		x.Delete(key)
	}
}
