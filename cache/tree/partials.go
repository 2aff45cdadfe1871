package tree

import "errors"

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
