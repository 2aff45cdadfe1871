package tree

import (
	"bytes"
	"errors"
	"slices"
	"syscall"

	"github.com/larderfs/larder/cache/internal/codec"
	"github.com/larderfs/larder/cache/internal/record"
)

// applyNode merges one of their inodes. staged is a nameless inode that holds its content already, or 0.
func (im *importer) applyNode(x *txn, node *record.Node, staged Ino) error {
	n, err := x.byID(node.ID)
	switch {
	case err != nil:
		return err
	case n == nil:
		return im.applyUnknown(x, node, staged)
	case n.kind() != node.Mode&syscall.S_IFMT:
		return onRemote(codec.Damaged("a commit", "it changes a file's type"))
	case node.Scope == record.Context:
		return nil
	case node.Scope == record.OnlyTimes:
		return im.mergeTimes(x, n, node)
	case n.isFile():
		return im.mergeFile(x, n, node, staged)
	}
	return im.mergeAllButContent(x, n, node)
}

// isNewer says whether they have changed a facet since a commit that this machine knows of.
func (im *importer) isNewer(node *record.Node, facet record.Facet, known uint64) bool {
	return node.Stamps[facet] > max(known, im.base)
}

// applyUnknown creates an inode, unless this machine has deleted it and they have neither edited nor renamed it.
func (im *importer) applyUnknown(x *txn, node *record.Node, staged Ino) error {
	wanted := node.Scope == record.All
	value, err := x.Get(node.ID.Key(record.GraveTable))
	if value != nil {
		var grave record.Touch
		grave, err = record.DecodeTouch(value)
		wanted = wanted && (im.isNewer(node, record.Names, grave.Seen) || im.isNewer(node, record.Content, grave.Seen))
	}
	if err == nil && wanted {
		_, err = im.create(x, node, staged)
	} else if isFolderNode(node) {
		im.buried[node.ID] = node
	}
	return err
}

func (im *importer) create(x *txn, node *record.Node, staged Ino) (n *inode, err error) {
	if isFolderNode(node) {
		n, err = im.newFolderAt(x, node.Names[0])
	}
	if n == nil && err == nil {
		n, err = im.build(x, node, staged)
	}
	if err != nil {
		return nil, err
	}
	x.setID(n, node.ID)
	if grave := node.ID.Key(record.GraveTable); x.has(grave) {
		x.dropCounted(grave)
		im.merged = true
	}
	return n, im.mergeAllButContent(x, n, node)
}

// newFolderAt returns the folder with a name, if that is unpublished. It becomes theirs, and so the two merge.
func (im *importer) newFolderAt(x *txn, name record.Name) (*inode, error) {
	parent, err := im.folder(x, name.Folder)
	if err != nil {
		return nil, err
	}
	s, err := x.find(parent.ino, name.Name)
	if err != nil || s.holder == nil || !s.holder.isFolder() {
		return nil, err
	}
	mark, err := x.markOf(s.holder)
	if err != nil || mark.Born == 0 {
		return nil, err
	}
	im.merged = true
	return s.holder, nil
}

// folder finds one of their folders, and brings it back if this machine has deleted it.
func (im *importer) folder(x *txn, id record.ID) (*inode, error) {
	n, err := x.byID(id)
	switch node := im.buried[id]; {
	case err != nil:
		return nil, err
	case n != nil && !n.isFolder():
		return nil, errNoContext
	case n != nil:
		return n, nil
	case id.Counter == uint64(Partial):
		if n, err = x.newInode(Spec{Mode: syscall.S_IFDIR | 0o700}); err == nil {
			x.setID(n, id)
			n.Links = 2
		}
		return n, err
	case node == nil:
		return nil, errNoContext
	default:
		// What a commit says of an unchanged folder can be older than the commit before it.
		if n, err = im.create(x, node, 0); err == nil {
			x.soil(n, record.Names, record.Mode, record.Owner, record.Times, record.Xattrs)
			im.merged = true
		}
		return n, err
	}
}

// mergeAllButContent takes each of their facets that has not changed here too.
func (im *importer) mergeAllButContent(x *txn, n *inode, node *record.Node) error {
	im.see(n.ino)
	mark, err := x.markOf(n)
	if err != nil {
		return err
	}
	if err := errors.Join(im.mergeNames(x, n, node, mark), im.mergeXattrs(x, n, node, mark)); err != nil {
		return err
	}
	if mark.Born = 0; mark.Changed[record.Mode] == 0 {
		n.Mode = n.kind() | node.Mode&permissionBits
	}
	if mark.Changed[record.Owner] == 0 {
		n.UID, n.GID = node.UID, node.GID
	}
	if !isDirty(mark) {
		n.Damaged = node.Damaged
	}
	for facet, stamp := range node.Stamps {
		n.Stamps[facet] = max(n.Stamps[facet], stamp)
	}
	if pinned, err := x.isPinned(n); err != nil {
		return err
	} else if pinned {
		x.OnCommit(x.tree.pins.widen)
	}
	return im.mergeTimes(x, n, node)
}

func (im *importer) mergeTimes(x *txn, n *inode, node *record.Node) error {
	mark, err := x.markOf(n)
	if !isDirty(mark) {
		n.Ctime = node.Ctime
	}
	if mark.Changed[record.Times] == 0 && (!n.Atime.Equal(node.Atime) || !n.Mtime.Equal(node.Mtime)) {
		n.Atime, n.Mtime = node.Atime, node.Mtime
		im.merged = im.merged || isDirty(mark) // a cut holds the older times
	}
	n.changed = n.changed || !bytes.Equal(n.Encode(), n.was.Encode())
	return err
}

func (im *importer) mergeXattrs(x *txn, n *inode, node *record.Node, mark *record.Mark) error {
	mine, err := x.xattrsOf(n)
	isTouched := func(name string) bool { return mark.Changed[record.Xattrs] != 0 && x.has(x.xattrTouchKey(n, name)) }
	for _, attr := range mine {
		switch {
		case mark.Born != 0:
			x.touch(x.xattrTouchKey(n, attr.Name))
		case !isTouched(attr.Name) && !slices.ContainsFunc(node.Xattrs, func(theirs record.Xattr) bool { return theirs.Name == attr.Name }):
			err = errors.Join(err, x.putXattr(n, record.Xattr{Name: attr.Name}))
		}
	}
	for _, attr := range node.Xattrs {
		if !isTouched(attr.Name) {
			err = errors.Join(err, x.putXattr(n, attr))
		}
	}
	return err
}

// isAdded says whether this machine has given an inode a name that is not published.
func (x *txn) isAdded(n *inode, mark *record.Mark, name ownName) bool {
	return mark.Born != 0 || (mark.Changed[record.Names] != 0 && x.has(n.addedKey(name.link)))
}

// mergeNames gives an inode their names, less those that it has lost here, and with those that it has gained.
// Of two renames, theirs counts, unless it would put a folder inside itself.
func (im *importer) mergeNames(x *txn, n *inode, node *record.Node, mark *record.Mark) error {
	mine, err := x.namesOf(n)
	if err != nil {
		return err
	}
	var taken []ownName
	agrees := true
	for _, name := range node.Names {
		if slices.ContainsFunc(mine, func(own ownName) bool { return own.Name == name }) {
			continue
		}
		if mark.Changed[record.Names] != 0 && x.has(x.droppedKey(n, name)) {
			agrees = false
			continue
		}
		folder, err := im.folder(x, name.Folder)
		if err != nil {
			return err
		}
		if cycle, err := x.wouldHoldItself(n, folder); err != nil {
			return err
		} else if cycle {
			x.soil(n, record.Names)
			im.merged = true
			return nil
		}
		taken = append(taken, ownName{name, folder, x.link(folder.ino, name.Name)})
	}
	if len(taken) > 0 { // a folder that came back may have displaced it
		if mine, err = x.namesOf(n); err != nil {
			return err
		}
	}
	renamed := len(taken) == 1 && len(mine) == 1 && len(node.Names) == 1
	dropped := slices.DeleteFunc(slices.Clone(mine), func(own ownName) bool {
		kept := !slices.Contains(node.Names, own.Name) && !renamed && x.isAdded(n, mark, own)
		agrees = agrees && !kept
		return kept || slices.Contains(node.Names, own.Name)
	})
	if len(taken) == 0 && len(dropped) == len(mine) { // between them, the two have removed every name
		dropped = nil
	}
	return im.rename(x, n, dropped, taken, agrees, node.Conflict)
}

func (x *txn) wouldHoldItself(n, folder *inode) (bool, error) {
	if !n.isFolder() || n.Links == 0 {
		return false, nil
	}
	return x.isWithin(folder.ino, func(ino Ino) bool { return ino == n.ino })
}

func (im *importer) rename(x *txn, n *inode, dropped, taken []ownName, agrees, conflict bool) error {
	for _, name := range dropped {
		if err := x.dropName(name.folder, name.link, n); err != nil {
			return err
		}
	}
	for _, name := range taken {
		if err := im.vacate(x, name.folder, name.Name.Name); err != nil {
			return err
		}
		x.addName(name.folder, name.link, name.Name.Name, n)
	}
	if len(dropped) > 0 {
		x.OnCommit(func() { x.tree.pins.loose.Store(true) })
	}
	if !agrees {
		x.soil(n, record.Names)
	} else if n.Conflict = conflict; n.mark.Changed[record.Names] != 0 {
		n.mark.Changed[record.Names] = 0
		x.dropTouches(n, addedName+droppedName)
	}
	return nil
}
