package tree

import (
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
	"syscall"

	"github.com/larderfs/larder/cache/internal/index"
	"github.com/larderfs/larder/cache/internal/record"
	"github.com/larderfs/larder/cache/internal/space"
)

// UnknownHostError means that no other cache has published under a host name.
type UnknownHostError struct {
	// Host is the name that was given.
	Host string
	// Known are the names that others have published under.
	Known []string
}

// Error implements error.
func (e *UnknownHostError) Error() string {
	if len(e.Known) == 0 {
		return fmt.Sprintf("no other cache of the host %q, or of any other, has published to the remote", e.Host)
	}
	return fmt.Sprintf("no other cache of the host %q has published to the remote, only of %s", e.Host, strings.Join(e.Known, ", "))
}

// otherCache is one that has published to the remote. partials is its hidden folder of partial files, or 0.
type otherCache struct {
	home     uint64
	host     string
	partials Ino
}

// machine returns a cache's last commit. It has no host if there is none, or if the cache is abandoned.
func (x *txn) machine(home uint64) (record.Machine, error) {
	value, err := x.Get(record.Key(record.MachineTable, home))
	if value == nil {
		return record.Machine{}, err
	}
	return record.DecodeMachine(value)
}

func (t *Tree) otherCaches() (all []otherCache, err error) {
	err = t.view(func(x *txn) error {
		err := scanDecoded(x, record.MachineTable, "", record.DecodeMachine, func(key string, m record.Machine) bool {
			if home := record.Number(key, 0); home != t.home && m.Host != "" {
				all = append(all, otherCache{home: home, host: m.Host})
			}
			return true
		})
		for i, other := range all {
			folder, failure := x.byID(record.ID{Writer: other.home, Counter: uint64(Partial)})
			if err = errors.Join(err, failure); folder != nil {
				all[i].partials = folder.ino
			}
		}
		return err
	})
	return all, err
}

// RecoverPartials copies other caches' partial files into [Partial], where their names are free, and
// returns their paths there and how many it left. No data moves, and the others keep theirs.
// Unless asked for all, it takes only what has not changed since this cache was made, and only once.
func (t *Tree) RecoverPartials(ctx context.Context, all bool) (recovered []string, left int, err error) {
	if t.archive == nil {
		return nil, 0, nil
	}
	step := func(ctx context.Context) error {
		if err := t.connect(ctx, false); err != nil {
			return err
		}
		head, headErr := t.head()
		others, err := t.otherCaches()
		err = errors.Join(err, headErr)
		for _, other := range others {
			if err != nil || other.partials == 0 {
				continue
			}
			err = t.walkFiles(other.partials, "", func(name string, attr Attr) (bool, error) {
				copied, err := t.copyPartial(attr, name, func(n *inode) bool { return all || slices.Max(n.Stamps[:]) <= head.Joined })
				if copied {
					recovered = append(recovered, name)
				} else {
					left++
				}
				return true, errors.Join(err, ctx.Err())
			})
		}
		if err != nil {
			return err
		}
		return errors.Join(t.changeHead(func(h *record.Head) { h.Joined = 0 }), t.index.Sync())
	}
	err = t.maintain(ctx, func(ctx context.Context) error { return t.inTurn(ctx, func() error { return step(ctx) }) })
	slices.Sort(recovered)
	return recovered, left, err
}

func (t *Tree) copyPartial(attr Attr, name string, wanted func(*inode) bool) (copied bool, err error) {
	if err := t.viewFile(attr.Ino, func(n *inode) { copied = wanted(n) }); err != nil || !copied {
		return false, err
	}
	step := func(change func(*txn) error) error { return t.stepInTurn(space.Growth, change) }
	spec := Spec{Mode: attr.Mode, UID: attr.UID, GID: attr.GID}
	f, err := t.scratchFile(step, spec)
	if err != nil {
		return false, err
	}
	defer t.files.release(f, false)
	if err := copySlots(step, f.ino, func(x *txn) (*inode, error) { return x.inode(attr.Ino) }); err != nil {
		return false, err
	}
	folders := strings.Split(name, "/")
	spec.Mode = syscall.S_IFDIR | 0o755
	err = step(withInode(f.ino, func(x *txn, n *inode) error {
		folder, err := x.makeFolders(Partial, folders[:len(folders)-1], spec)
		if err != nil {
			return err
		}
		s, err := x.find(folder.ino, path.Base(name))
		if copied = err == nil && s.holder == nil; !copied {
			return err
		}
		n.Atime, n.Mtime = attr.Atime, attr.Mtime
		x.addName(folder, s.link, s.name, n)
		if err := withInode(attr.Ino, func(x *txn, source *inode) error { return x.copyXattrs(source, n) })(x); err != nil {
			return err
		}
		arriving, err := x.isArriving(n)
		x.OnCommit(func() { f.arriving.Store(arriving) })
		return err
	}))
	return copied && err == nil, err
}

// abandon deletes the partial files of a host's other caches, and returns their homes.
func (t *Tree) abandon(host string) (homes []uint64, files int64, err error) {
	others, err := t.otherCaches()
	unknown := &UnknownHostError{Host: host}
	for _, other := range others {
		if unknown.Known = append(unknown.Known, other.host); err != nil || !strings.EqualFold(other.host, host) {
			continue
		}
		if homes = append(homes, other.home); other.partials != 0 {
			err = t.removeBelow(other.partials, &files)
		}
	}
	if err == nil && homes == nil {
		slices.Sort(unknown.Known)
		unknown.Known = slices.Compact(unknown.Known)
		return nil, 0, unknown
	}
	return homes, files, errors.Join(err, t.purgeOrphans(false))
}

func (t *Tree) removeBelow(folder Ino, files *int64) error {
	for {
		var entry record.Entry
		err := t.view(func(x *txn) error {
			return scanDecoded(x, record.Key(record.EntryTable, uint64(folder)), "", record.DecodeEntry, func(_ string, first record.Entry) bool {
				entry = first
				return false
			})
		})
		if err != nil || entry.Name == "" {
			return err
		}
		isFolder := entry.Type == syscall.S_IFDIR
		if isFolder {
			err = t.removeBelow(Ino(entry.Inode), files)
		} else {
			*files++
		}
		if err == nil {
			err = t.remove(folder, entry.Name, isFolder)
		}
		if t.Forget(Ino(entry.Inode)); unlessDeleted(err) != nil {
			return err
		}
	}
}

// abandonNotes drops the holds and the host names of some caches. Their last commits stay on record, to show a rollback.
func (t *Tree) abandonNotes(homes []uint64) (notes []index.Change, err error) {
	for _, home := range homes {
		err = errors.Join(err, t.view(func(x *txn) error {
			last, err := x.machine(home)
			if err != nil {
				return err
			}
			last.Host = ""
			notes = append(notes, index.Change{Key: record.Key(record.MachineTable, home), Value: last.Encode()})
			return x.Scan(record.Key(record.HoldTable, home), "", func(key string, _ []byte) bool {
				notes = append(notes, index.Change{Key: key})
				return true
			})
		}))
	}
	return notes, err
}
