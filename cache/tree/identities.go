package tree

import (
	"crypto/rand"
	"encoding/binary"
	"errors"
	"slices"
	"syscall"

	"github.com/larderfs/larder/cache/internal/index"
	"github.com/larderfs/larder/cache/internal/record"
)

// Inode numbers never leave the machine: commits speak of identities. Only an
// inode with a name has one that others know. Another machine's partial files
// hang below a folder that has an identity and no name, so no path leads to them.

// randomToken is never 0, which is the writer of the folders that every tree has.
func randomToken() uint64 {
	var b [8]byte
	rand.Read(b[:])
	return binary.BigEndian.Uint64(b[:]) | 1
}

func (x *txn) idOf(n *inode) record.ID {
	if n.ino == Partial {
		return record.ID{Writer: x.tree.home, Counter: uint64(Partial)}
	}
	return n.ID
}

// byID returns nil if no inode has the identity.
func (x *txn) byID(id record.ID) (*inode, error) {
	ino := id.Counter
	value, err := x.Get(id.Key(record.IdentityTable))
	if value != nil {
		ino, err = record.DecodeNumber(value)
	}
	if err != nil {
		return nil, err
	}
	n, err := x.inode(Ino(ino))
	if errors.Is(err, syscall.ESTALE) || (err == nil && x.idOf(n) != id) {
		return nil, nil
	}
	return n, err
}

func (x *txn) setID(n *inode, id record.ID) {
	if n.ID.Counter != uint64(n.ino) {
		x.Delete(n.ID.Key(record.IdentityTable))
	}
	if n.ID, n.changed = id, true; id.Counter != uint64(n.ino) {
		x.Put(id.Key(record.IdentityTable), binary.BigEndian.AppendUint64(nil, uint64(n.ino)), index.Scattered)
	}
}

// disown makes an inode that has no name left a stranger to the remote.
func (x *txn) disown(n *inode) {
	mark, err := x.markOf(n)
	if x.Fail(err); isDirty(mark) {
		x.dropSomeTouches(n, "") // the rest go when it is purged
	}
	*mark, n.Stamps, n.Conflict = record.Mark{}, record.Stamps{}, false
	x.setID(n, record.ID{Writer: randomToken(), Counter: uint64(n.ino)})
}

// ownName is one of an inode's names here.
type ownName struct {
	record.Name
	folder *inode
	link   record.Link
}

func (x *txn) namesOf(n *inode) (names []ownName, err error) {
	if n.Home == (record.Link{}) {
		return nil, nil
	}
	links, err := x.linksOf(n)
	for _, link := range links {
		folder, folderErr := x.namedInode(Ino(link.Folder))
		name, nameErr := x.nameAt(link)
		if err = errors.Join(err, folderErr, nameErr); err != nil {
			return nil, err
		}
		names = append(names, ownName{record.Name{Folder: x.idOf(folder), Name: name}, folder, link})
	}
	return names, err
}

func (x *txn) nameAt(link record.Link) (string, error) {
	entry, err := x.entry(link)
	if err != nil {
		return "", err
	} else if entry == nil {
		return "", missing("a folder entry")
	}
	return entry.Name, nil
}

// pathOf returns the names that lead to a link, and whether they start at [Root].
func (x *txn) pathOf(link record.Link) (path []string, visible bool, err error) {
	for link != (record.Link{}) {
		name, nameErr := x.nameAt(link)
		folder, err := x.namedInode(Ino(link.Folder))
		if err = errors.Join(err, nameErr); err != nil {
			return nil, false, err
		}
		path, link, visible = append(path, name), folder.Home, folder.ino == Root
	}
	slices.Reverse(path)
	return path, visible, nil
}

func (x *txn) xattrsOf(n *inode) (attrs []record.Xattr, err error) {
	if n.Xattrs > 0 {
		err = scanDecoded(x, n.key(record.XattrTable), "", record.DecodeXattr, func(_ string, attr record.Xattr) bool {
			attrs = append(attrs, attr)
			return true
		})
	}
	return attrs, err
}

// putXattr stores an attribute, or removes it if its value is nil.
func (x *txn) putXattr(n *inode, attr record.Xattr) error {
	key, old, err := x.xattr(n, attr.Name)
	switch value := attr.Encode(); {
	case err != nil, old == nil && attr.Value == nil, attr.Value != nil && slices.Equal(old, value):
		return err
	case attr.Value == nil:
		x.Delete(key)
		n.Xattrs--
	default:
		if x.Put(key, value, index.Scattered); old == nil {
			n.Xattrs++
		}
	}
	x.noteXattr(n, attr.Name)
	n.changed = true
	return nil
}

func (x *txn) copyXattrs(from, to *inode) error {
	attrs, err := x.xattrsOf(from)
	for _, attr := range attrs {
		err = errors.Join(err, x.putXattr(to, attr))
	}
	return err
}
