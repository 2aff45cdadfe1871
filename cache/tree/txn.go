package tree

import (
	"context"
	"errors"
	"os"
	"syscall"
	"time"

	"github.com/larderfs/larder/cache/internal/codec"
	"github.com/larderfs/larder/cache/internal/index"
	"github.com/larderfs/larder/cache/internal/record"
	"github.com/larderfs/larder/cache/internal/space"
)

// A long job is cut into transactions of about this many records, so that
// each fits the margin that deleting may use.
const batchChanges = 256

// txn is a transaction in the tree's terms. In an update, each inode is loaded
// once, and stored at the end if it is marked as changed; so are the totals.
type txn struct {
	*index.Tx
	tree    *Tree
	now     time.Time // zero in a view
	touched []*inode
	sums    *record.Totals
	// importing says that the changes are another machine's, so that they leave no marks and no times.
	importing bool
	// announcing says that no caller knows of the changes.
	announcing bool
	// keepsContent says that slots change, and the bytes in them do not.
	keepsContent bool
}

type inode struct {
	record.Inode
	ino     Ino
	changed bool
	// changedLocally is for a change that the remote need not learn of.
	changedLocally bool
	gone           bool
	loadedLen      int  // of its record; 0 if it is new
	wasOrphan      bool // it is in the orphan table
	// subfolders keeps a folder's count while a rename leaves it without a name.
	subfolders uint32

	// was is the record as it was loaded, and the rest serves to mark what changes.
	was         record.Inode
	mark        *record.Mark
	storedMark  record.Mark
	nameChanges []nameChange
	edited      bool
}

func (n *inode) kind() uint32   { return n.Mode & syscall.S_IFMT }
func (n *inode) isFolder() bool { return n.kind() == syscall.S_IFDIR }
func (n *inode) isFile() bool   { return n.kind() == syscall.S_IFREG }

func (n *inode) key(table string) string { return record.Key(table, uint64(n.ino)) }

func (t *Tree) view(read func(*txn) error) error {
	return t.index.View(func(tx *index.Tx) error { return read(&txn{Tx: tx, tree: t}) })
}

func (t *Tree) viewInode(ino Ino, read func(*txn, *inode) error) error {
	return t.view(withInode(ino, read))
}

func withInode(ino Ino, step func(*txn, *inode) error) func(*txn) error {
	return func(x *txn) error {
		n, err := x.inode(ino)
		if err != nil {
			return err
		}
		return step(x, n)
	}
}

// tryUpdate commits a change if it fits as things are. Code that is making room uses it.
func (t *Tree) tryUpdate(priority space.Priority, change func(*txn) error) error {
	return t.index.Update(priority, func(tx *index.Tx) error {
		x := &txn{Tx: tx, tree: t, now: t.options.clock()}
		if err := change(x); err != nil {
			return err
		}
		x.store()
		return nil
	})
}

// update commits a change that adds little or nothing, making room for it if need be.
func (t *Tree) update(priority space.Priority, change func(*txn) error) error {
	if t.options.ReadOnly {
		return syscall.EROFS
	}
	return t.updateLocally(t.ctx, priority, change)
}

// grow is update for something new. It may flush files, so the caller must not hold one.
func (t *Tree) grow(ctx context.Context, change func(*txn) error) error {
	if t.options.ReadOnly {
		return syscall.EROFS
	}
	return t.updateLocally(ctx, space.Growth, change)
}

// updateLocally is for what a read-only tree may change too.
func (t *Tree) updateLocally(ctx context.Context, priority space.Priority, change func(*txn) error) error {
	return t.despiteFullDisk(func() error {
		for {
			err := t.tryUpdate(priority, change)
			noRoom, ok := errors.AsType[*index.NoRoomError](err)
			if !ok {
				return err
			}
			if err := t.take(ctx, noRoom.Need, priority); err != nil {
				return err
			}
			t.ledger.Add(-noRoom.Need)
		}
	})
}

func (x *txn) store() {
	for _, n := range x.touched {
		x.reviveIfEdited(n)
	}
	for _, n := range x.touched {
		if x.track(n); n.changed || n.changedLocally {
			x.storeInode(n)
		}
		x.storeMark(n)
	}
	if x.sums != nil {
		x.Put(record.TotalsKey, x.sums.Encode(), index.SameSize)
	}
}

func (x *txn) storeInode(n *inode) {
	switch orphan := !n.gone && (n.Links == 0 || n.Trimming); {
	case orphan && !n.wasOrphan:
		x.Put(n.key(record.OrphanTable), nil, index.Scattered)
		x.OnCommit(func() { x.tree.orphansWait.Store(true) })
	case !orphan && n.wasOrphan:
		x.Delete(n.key(record.OrphanTable))
	}
	if flagged := isFlagged(&n.Inode); flagged && !isFlagged(&n.was) {
		x.Put(n.key(record.FlagTable), nil, index.Scattered)
	} else if !flagged && isFlagged(&n.was) {
		x.Delete(n.key(record.FlagTable))
	}
	if x.announcing && n.loadedLen > 0 {
		x.tell(Notice{Ino: n.ino})
	}
	if n.gone {
		x.Delete(n.key(record.InodeTable))
		return
	}
	value, placement := n.Encode(), index.SameSize
	if n.loadedLen == 0 {
		placement = index.Appended
	} else if len(value) > n.loadedLen {
		placement = index.Scattered
	}
	x.Put(n.key(record.InodeTable), value, placement)
}

// inode loads an inode by its number, which may be out of date: ESTALE.
func (x *txn) inode(ino Ino) (*inode, error) {
	n, err := x.anyInode(ino)
	if err == nil && n.Doomed {
		return nil, syscall.ESTALE
	}
	return n, err
}

// anyInode also loads one that is being deleted.
func (x *txn) anyInode(ino Ino) (*inode, error) {
	for _, n := range x.touched {
		if n.ino == ino {
			return n, nil
		}
	}
	n := &inode{ino: ino}
	value, err := x.Get(n.key(record.InodeTable))
	if value == nil && x.tree.options.Salvage && x.hasEntries(n) {
		n.Mode, n.Links, n.UID, n.GID = syscall.S_IFDIR|0o700, 2, uint32(os.Geteuid()), uint32(os.Getegid())
		return n, nil // a stand-in, through which what is below can be saved
	}
	if err != nil {
		return nil, err
	}
	if value == nil {
		return nil, syscall.ESTALE
	}
	if n.Inode, err = record.DecodeInode(value); err != nil {
		return nil, err
	}
	n.was, n.loadedLen, n.wasOrphan = n.Inode, len(value), n.Links == 0 || n.Trimming
	if !x.now.IsZero() {
		x.touched = append(x.touched, n)
	}
	return n, nil
}

func (x *txn) hasEntries(n *inode) bool {
	key, _, err := x.first(n.key(record.EntryTable), "")
	return err == nil && key != ""
}

// namedInode loads an inode that another record names, and so must be there.
func (x *txn) namedInode(ino Ino) (*inode, error) {
	n, err := x.inode(ino)
	if errors.Is(err, syscall.ESTALE) {
		return nil, missing("an inode")
	}
	return n, err
}

func missing(what string) error { return codec.Damaged("the index", what+" is missing") }

// required returns a record that must be there.
func (x *txn) required(key, what string) ([]byte, error) {
	value, err := x.Get(key)
	if err == nil && value == nil {
		err = missing(what)
	}
	return value, err
}

func (x *txn) totals() (*record.Totals, error) {
	if x.sums == nil {
		value, err := x.required(record.TotalsKey, "the record of totals")
		if err != nil {
			return nil, err
		}
		totals, err := record.DecodeTotals(value)
		if err != nil {
			return nil, err
		}
		x.sums = &totals
	}
	return x.sums, nil
}

// first returns the first record with a prefix, from a key on. Its key is empty if there is none.
func (x *txn) first(prefix, from string) (key string, value []byte, err error) {
	err = x.Scan(prefix, from, func(k string, v []byte) bool {
		key, value = k, v
		return false
	})
	return key, value, err
}

// keys returns up to limit keys with a prefix, and the one after them, if there is any.
func (x *txn) keys(prefix, from string, limit int) (keys []string, next string, err error) {
	err = x.Scan(prefix, from, func(key string, _ []byte) bool {
		if len(keys) == limit {
			next = key
		} else {
			keys = append(keys, key)
		}
		return next == ""
	})
	return keys, next, err
}

// scanDecoded is Scan with each value decoded.
func scanDecoded[T any](x *txn, prefix, from string, decode func([]byte) (T, error), visit func(key string, value T) bool) error {
	var decodeErr error
	err := x.Scan(prefix, from, func(key string, raw []byte) bool {
		var value T
		value, decodeErr = decode(raw)
		return decodeErr == nil && visit(key, value)
	})
	return errors.Join(err, decodeErr)
}

// changeAttrs marks an inode as changed now.
func (x *txn) changeAttrs(n *inode) {
	if n.changed = true; !x.importing {
		n.Ctime = x.now
	}
}

// changeContent marks an inode's content as changed now.
func (x *txn) changeContent(n *inode) {
	if x.changeAttrs(n); !x.importing {
		n.Mtime, n.SHA256 = x.now, nil
	}
}
