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

var errOutside = errors.New("it is outside the source")

// walk is a place in a folder source. It follows links itself, to allow absolute ones
// and yet never look outside: there may lie the mount, and a process that waits for itself hangs.
type walk struct {
	named    string   // the root as the user gave it
	root, at string   // with no link in them
	above    []string // the folders on the way
}

func (f *folder) walkTo(name string) (walk, error) {
	w := walk{named: f.path}
	root, err := filepath.EvalSymlinks(f.path)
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

// step takes for absent what leads out of the root, or round in a circle.
func (w walk) step(name string) (walk, error) {
	links := maxLinks
	next, err := w.follow(w.at, name, &links)
	w.above = append(slices.Clip(w.above), w.at)
	switch {
	case err != nil && links < maxLinks:
		return w, ErrNotFound
	case err != nil:
		return w, folderFailure(err)
	case !within(w.root, next) || slices.Contains(w.above, next):
		return w, ErrNotFound
	}
	w.at = next
	return w, nil
}

// follow returns where a path leads from a folder.
func (w walk) follow(from, path string, links *int) (string, error) {
	if within(w.named, path) {
		from, path = w.root, strings.TrimPrefix(path, w.named)
	} else if filepath.IsAbs(path) {
		from = "/"
	}
	for part := range strings.SplitSeq(path, "/") {
		next := filepath.Join(from, part)
		if !within(w.root, next) && !within(next, w.root) {
			return "", errOutside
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

// within reports whether a clean, absolute path is a folder, or is below it.
func within(folder, path string) bool {
	return strings.HasPrefix(path+"/", strings.TrimSuffix(folder, "/")+"/")
}
