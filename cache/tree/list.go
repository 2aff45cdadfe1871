package tree

import (
	"math"
	"sync"
	"time"

	"github.com/larderfs/larder/cache/internal/record"
)

// FirstPosition is the least [Entry.Position]. Those below are free for the caller's own entries.
const FirstPosition = 16

// Entry is a name in a listing.
type Entry struct {
	// Name is one name, with no slash.
	Name string
	// Ino is the inode that it names.
	Ino Ino
	// Type is the file type bits of the mode.
	Type uint32
	// Position resumes the listing after this entry, whatever changes meanwhile.
	Position int64
	// Attr is set if it was asked for and can be read; else its Ino is 0.
	Attr Attr
}

// Listing reads a folder in steps, and notices if entries were lost.
type Listing struct {
	tree   *Tree
	folder Ino

	mu      sync.Mutex
	reached int64 // all entries up to this position are counted; -1 after a jump
	counted int64
	changed time.Time // the folder's ctime when counting began
	imports uint64    // the tree's, since those change entries and times apart
}

// List starts a listing, which needs no closing.
func (t *Tree) List(folder Ino) *Listing { return &Listing{tree: t, folder: folder, reached: -1} }

// Read offers the entries after a position to take, until it returns false for
// one that it did not take. take must not call the tree. The listing has ended
// when Read offers nothing.
func (l *Listing) Read(after int64, withAttrs bool, take func(Entry) bool) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.tree.note(l.tree.view(func(x *txn) error {
		folder, err := x.folder(l.folder)
		if err != nil {
			return err
		}
		if after < FirstPosition {
			l.reached, l.counted, l.changed, l.imports = 0, 0, folder.Ctime, l.tree.imports
		} else if after > l.reached {
			l.reached = -1
		}
		offered, err := l.scan(x, after, withAttrs, take)
		switch {
		case offered:
			return nil // the next step meets any error again, with these entries delivered
		case err == nil && l.reached >= 0 && folder.Ctime.Equal(l.changed) && l.imports == l.tree.imports && l.counted != folder.Size:
			return missing("a folder entry")
		}
		return err
	}))
}

func (l *Listing) scan(x *txn, after int64, withAttrs bool, take func(Entry) bool) (offered bool, err error) {
	if after == math.MaxInt64 {
		return false, nil
	}
	prefix, from := record.Key(record.EntryTable, uint64(l.folder)), ""
	if after >= FirstPosition {
		from = record.Key(record.EntryTable, uint64(l.folder), uint64(after+1)<<1)
	}
	err = scanDecoded(x, prefix, from, record.DecodeEntry, func(key string, stored record.Entry) bool {
		e := Entry{Name: stored.Name, Ino: Ino(stored.Inode), Type: stored.Type}
		e.Position = max(int64(record.Number(key, 1)>>1), FirstPosition)
		if withAttrs {
			if n, err := x.inode(e.Ino); err == nil { // else a lookup of the name reports it
				e.Attr = l.tree.attrOf(n)
			}
		}
		if offered = true; !take(e) {
			return false
		}
		if l.reached >= 0 && e.Position > l.reached {
			l.reached = e.Position
			l.counted++
		}
		return true
	})
	return offered, err
}
