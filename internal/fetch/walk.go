package fetch

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
)

const maxLinks = 40

var errInMount = errors.New("it is inside the mount")

// walk is a place in a folder source. It follows links itself, so that it can stop
// before the mount: a process that waits for its own filesystem can wait for ever.
type walk struct {
	mount, root string
	at          string   // like root, with no link in it
	above       []string // the folders on the way
}

func (f *folder) walkTo(name string) (walk, error) {
	w := walk{mount: f.mount}
	root, err := w.follow("/", f.path, new(maxLinks))
	if err != nil {
		return w, noFolder(err)
	}
	if info, err := os.Lstat(root); err == nil && !info.IsDir() && name != "" {
		return w, noFolder(syscall.ENOTDIR)
	}
	w.root, w.at = root, root
	for part := range strings.FieldsFuncSeq(name, func(r rune) bool { return r == '/' }) {
		if w, err = w.step(part); err != nil {
			return w, err
		}
	}
	return w, nil
}

// step takes for absent what leads out of the root, into the mount, or round in a circle.
func (w walk) step(name string) (walk, error) {
	links := maxLinks
	next, err := w.follow(w.at, name, &links)
	w.above = append(slices.Clip(w.above), w.at)
	switch {
	case errors.Is(err, errInMount), err != nil && links < maxLinks:
		return w, ErrNotFound
	case err != nil:
		return w, folderFailure(err)
	case !Within(w.root, next) || slices.Contains(w.above, next):
		return w, ErrNotFound
	}
	w.at = next
	return w, nil
}

// follow returns where a path leads from a folder.
func (w walk) follow(from, path string, links *int) (string, error) {
	if filepath.IsAbs(path) {
		from = "/"
	}
	for part := range strings.SplitSeq(path, "/") {
		next := filepath.Join(from, part)
		if next == w.mount {
			return "", errInMount
		}
		target, err := os.Readlink(next)
		switch {
		case errors.Is(err, syscall.EINVAL): // not a link
		case err != nil:
			return "", &fs.PathError{Op: "look up", Path: next, Err: errors.Unwrap(err)}
		case *links == 0:
			return "", syscall.ELOOP
		default:
			*links--
			if next, err = w.follow(from, target, links); err != nil {
				return "", err
			}
		}
		from = next
	}
	return from, nil
}

// Within reports whether a clean, absolute path is a folder, or is below it.
func Within(folder, path string) bool {
	return strings.HasPrefix(path+"/", strings.TrimSuffix(folder, "/")+"/")
}
