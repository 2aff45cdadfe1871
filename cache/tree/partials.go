package tree

import (
	"errors"
	"path"
	"syscall"
)

// PartialFile is a file under [Partial].
type PartialFile struct {
	// Path is relative to [Partial].
	Path string
	// Written is how many of its Size bytes hold data.
	Written, Size int64
}

// Partials lists the files under [Partial], up to a limit.
func (t *Tree) Partials(limit int) ([]PartialFile, error) {
	var found []PartialFile
	err := t.walkFiles(Partial, "", func(name string, attr Attr) (bool, error) {
		written, err := t.writtenBytes(attr.Ino)
		if err == nil {
			found = append(found, PartialFile{Path: name, Written: min(written, attr.Size), Size: attr.Size})
		}
		return len(found) < limit, err
	})
	if errors.Is(err, errEnough) {
		err = nil
	}
	return found, t.note(err)
}

var errEnough = errors.New("enough")

// walkFiles visits the regular files below a folder, until visit returns false: errEnough.
func (t *Tree) walkFiles(folder Ino, prefix string, visit func(string, Attr) (bool, error)) error {
	listing := t.List(folder)
	for after := int64(0); ; {
		var batch []Entry
		err := listing.Read(after, true, func(e Entry) bool {
			if len(batch) == batchChanges {
				return false
			}
			batch, after = append(batch, e), e.Position
			return true
		})
		if err != nil || len(batch) == 0 {
			return unlessDeleted(err)
		}
		for _, e := range batch {
			more := true
			if e.Type == syscall.S_IFDIR {
				err = t.walkFiles(e.Ino, path.Join(prefix, e.Name), visit)
			} else if e.Type == syscall.S_IFREG && e.Attr.Ino != 0 {
				more, err = visit(path.Join(prefix, e.Name), e.Attr)
			}
			if err = unlessDeleted(err); err != nil {
				return err
			}
			if !more {
				return errEnough
			}
		}
	}
}

func unlessDeleted(err error) error {
	if errors.Is(err, syscall.ENOENT) || errors.Is(err, syscall.ESTALE) {
		return nil
	}
	return err
}
