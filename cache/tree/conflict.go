package tree

import (
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
	"syscall"
	"unicode/utf8"

	"github.com/larderfs/larder/cache/internal/index"
	"github.com/larderfs/larder/cache/internal/record"
)

const conflictInfix = ".conflict-"

// conflictName is NAME.conflict-HOST-DATE.EXT, with a count from the second try on, cut to fit.
func conflictName(name string, isFolder bool, host, date string, try int) string {
	const maxExtension = 16
	extension := path.Ext(name)
	if isFolder || extension == name || extension == "." || len(extension) > maxExtension {
		extension = ""
	}
	stem, tail := strings.TrimSuffix(name, extension), conflictInfix+host+"-"+date
	if try > 1 {
		tail += fmt.Sprint("-", try)
	}
	end := min(len(stem), MaxName-len(tail)-len(extension))
	for back := 1; back < utf8.UTFMax && end < len(stem) && !utf8.RuneStart(stem[end]); back++ {
		end--
	}
	return stem[:end] + tail + extension
}

// addConflictName gives n a name beside the one that it cannot have. A later step looks whether the two can be one.
func (x *txn) addConflictName(folder *inode, wanted string, n *inode) (record.Link, error) {
	for try := 1; ; try++ {
		s, err := x.find(folder.ino, conflictName(wanted, n.isFolder(), x.tree.options.Host, x.now.Format("20060102-150405"), try))
		if err != nil {
			return record.Link{}, err
		}
		if s.holder == nil {
			x.addName(folder, s.link, s.name, n)
			x.Put(displacedKey(n.ino, s.link), []byte(wanted), index.Scattered)
			n.Conflict = true
			return s.link, nil
		}
	}
}

func displacedKey(ino Ino, link record.Link) string {
	return record.DisplacedTable + link.Key(uint64(ino))[1:]
}

// displace gives the holder of a name a conflict name instead. If the holder's claim was published, the same commit goes on to move or delete it.
func (x *txn) displace(s spot) error {
	n := s.holder
	if err := x.dropName(s.folder, s.link, n); err != nil {
		return err
	}
	link, err := x.addConflictName(s.folder, s.name, n)
	if key := n.addedKey(s.link); x.has(key) {
		x.Delete(key)
		x.touch(n.addedKey(link))
	}
	x.soil(n, record.Names)
	return err
}

func (x *txn) pathIfOpen(n *inode) (path []string, err error) {
	if x.tree.files.get(n.ino) != nil {
		path, _, err = x.pathOf(n.Home)
	}
	return path, err
}

// supersede lets go of an inode whose names another machine has taken. Whoever
// has it open keeps it as it is, and a write brings it back at this path.
func (x *txn) supersede(n *inode, path []string) {
	if f := x.tree.files.get(n.ino); f != nil {
		x.OnCommit(func() { f.formerPath.Store(&path) })
	} else {
		n.Doomed = true // a kernel that still has its number looks the name up again
	}
}

func (x *txn) reviveIfEdited(n *inode) {
	if x.tree.archive == nil || x.importing || n.Links > 0 || n.Doomed || !n.isEdited() {
		return
	}
	f := x.tree.files.get(n.ino)
	if f == nil {
		return
	}
	if path := f.formerPath.Load(); path != nil && len(*path) > 0 {
		x.announcing = true
		x.Fail(x.revive(n, *path))
		x.OnCommit(func() { f.formerPath.Store(nil) })
	}
}

// revive gives a nameless file a path or, if that is taken, a conflict name there.
func (x *txn) revive(n *inode, path []string) error {
	folder, err := x.makeFolders(Root, path[:len(path)-1], Spec{Mode: syscall.S_IFDIR | 0o755, UID: n.UID, GID: n.GID})
	if err != nil {
		return err
	}
	name := path[len(path)-1]
	s, err := x.find(folder.ino, name)
	if x.markNew(n); err != nil {
		return err
	}
	if s.holder != nil || (folder.ino == Root && Reserved(name)) {
		return second(x.addConflictName(folder, name, n))
	}
	x.addName(folder, s.link, name, n)
	n.Conflict = strings.Contains(name, conflictInfix) // a checkpoint displaces a replaced file before it deletes it
	return nil
}

// makeFolders goes down a path, and makes what is missing. It stops above a name that is not a folder's.
func (x *txn) makeFolders(top Ino, path []string, spec Spec) (*inode, error) {
	folder, err := x.folder(top)
	for i := 0; err == nil && i < len(path); i++ {
		var s spot
		switch s, err = x.find(folder.ino, path[i]); {
		case err != nil:
		case s.holder == nil:
			if folder, err = x.newInode(spec); err == nil {
				x.addName(s.folder, s.link, s.name, folder)
				x.markNew(folder)
			}
		case !s.holder.isFolder():
			return folder, nil
		default:
			folder = s.holder
		}
	}
	return folder, err
}

func isFlagged(n *record.Inode) bool { return n.Links > 0 && (n.Conflict || n.Damaged) }

// Flagged lists paths from [Root], up to a limit: the conflict copies that have not been removed or renamed, and
// the files that were edited in part while gc on another machine deleted the rest.
func (t *Tree) Flagged(limit int) (conflicts, damaged []string, err error) {
	err = t.view(func(x *txn) error {
		keys, _, err := x.keys(record.FlagTable, "", limit)
		for _, key := range keys {
			err = errors.Join(err, withInode(Ino(record.Number(key, 0)), func(x *txn, n *inode) error {
				names, err := x.namesOf(n)
				for _, name := range names {
					path, visible, pathErr := x.pathOf(name.link)
					if err = errors.Join(err, pathErr); visible && n.Conflict && strings.Contains(name.Name.Name, conflictInfix) {
						conflicts = append(conflicts, strings.Join(path, "/"))
					}
					if visible && n.Damaged {
						damaged = append(damaged, strings.Join(path, "/"))
					}
				}
				return err
			})(x))
		}
		return err
	})
	slices.Sort(conflicts)
	slices.Sort(damaged)
	return conflicts, damaged, t.note(err)
}
