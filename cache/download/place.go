package download

import (
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
	"syscall"

	"github.com/larderfs/larder/cache/tree"
)

const (
	maySearch = 0o1
	mayWrite  = 0o2
)

func (u User) may(a tree.Attr, access uint32) bool {
	switch {
	case u.UID == 0:
		return true
	case u.UID == a.UID:
		access <<= 6
	case u.GID == a.GID || slices.Contains(u.Groups, a.GID):
		access <<= 3
	}
	return a.Mode&access == access
}

func (u User) spec(mode uint32) tree.Spec { return tree.Spec{Mode: mode, UID: u.UID, GID: u.GID} }

func isFolder(a tree.Attr) bool { return a.Mode&syscall.S_IFMT == syscall.S_IFDIR }

// place is a file's name below a top folder, as one user may use it. No kernel checks
// what a download does, so permissions are checked here, and no symbolic link is followed.
type place struct {
	*Manager
	user  User
	top   tree.Ino
	names []string // of the folders on the way
	name  string
}

func (m *Manager) place(top tree.Ino, path string, user User) place {
	parts := strings.Split(path, "/")
	return place{Manager: m, user: user, top: top, names: parts[:len(parts)-1], name: parts[len(parts)-1]}
}

func (p place) failure(depth int, problem string, cause error) error {
	where := path.Join(slices.Concat(p.names, []string{p.name})[:depth]...)
	if p.top == tree.Partial {
		where = path.Join(tree.PartialName, where)
	} else if where == "" {
		where = "the top folder"
	}
	return placeError{fmt.Sprintf(problem, where), cause}
}

type placeError struct {
	text  string
	cause error
}

func (e placeError) Error() string { return e.text }
func (e placeError) Unwrap() error { return e.cause }

// folders returns the top and the folders on the way that exist, if the user may add to the last.
func (p place) folders() ([]tree.Attr, error) {
	var chain []tree.Attr
	attr, err := p.tree.Stat(p.top)
	for ; err == nil; attr, err = p.tree.Lookup(attr.Ino, p.names[len(chain)-1]) {
		switch {
		case !isFolder(attr):
			return nil, p.failure(len(chain), "%s is not a folder", syscall.ENOTDIR)
		case !p.user.may(attr, maySearch):
			return nil, p.failure(len(chain), "permission denied: you may not enter %s", syscall.EACCES)
		}
		if chain = append(chain, attr); len(chain) > len(p.names) {
			break
		}
	}
	switch {
	case len(chain) == 0 || (err != nil && !isGone(err)):
		return nil, err
	case !p.user.may(chain[len(chain)-1], mayWrite):
		return nil, p.failure(len(chain)-1, "permission denied: you may not write in %s", syscall.EACCES)
	}
	return chain, nil
}

func isGone(err error) bool { return errors.Is(err, syscall.ENOENT) || errors.Is(err, syscall.ESTALE) }

// inFolder runs a step in the file's folder, which it makes with these permission bits if need be.
func (p place) inFolder(ctx context.Context, mode uint32, step func(tree.Ino) error) error {
	for ctx.Err() == nil {
		chain, err := p.folders()
		if err != nil {
			return err
		}
		folder := chain[len(chain)-1].Ino
		if len(chain) > len(p.names) {
			if err := step(folder); !isGone(err) { // else the folder was removed meanwhile
				return err
			}
			continue
		}
		name := p.names[len(chain)-1]
		_, err = p.tree.Make(ctx, folder, name, p.user.spec(syscall.S_IFDIR|mode&^p.user.Umask|0o700))
		if err != nil && !isGone(err) && !errors.Is(err, syscall.EEXIST) {
			return err
		}
		p.announce(folder, name, 0)
	}
	return context.Cause(ctx)
}

// access says whether the user may put a file here, and with what permission bits: a
// file that is replaced hands on its own. hidden says that a folder keeps others from seeing it.
func (p place) access() (mode uint32, hidden bool, err error) {
	chain, err := p.folders()
	if err != nil {
		return 0, false, err
	}
	mode = 0o666 &^ p.user.Umask
	hidden = slices.ContainsFunc(chain, func(a tree.Attr) bool { return a.Mode&0o055 != 0o055 })
	if len(chain) <= len(p.names) {
		return mode, hidden, nil
	}
	folder := chain[len(chain)-1]
	switch old, err := p.tree.Lookup(folder.Ino, p.name); {
	case isGone(err):
	case err != nil:
		return 0, false, err
	case isFolder(old):
		return 0, false, p.failure(len(chain), "%s is a folder", syscall.EISDIR)
	case folder.Mode&syscall.S_ISVTX != 0 && !slices.Contains([]uint32{0, old.UID, folder.UID}, p.user.UID):
		return 0, false, p.failure(len(chain), "permission denied: %s is another user's, in a sticky folder", syscall.EPERM)
	case old.Mode&syscall.S_IFMT == syscall.S_IFREG:
		mode = old.Mode & 0o777
	}
	return mode, hidden, nil
}

// checkFree fails if something has the name.
func (p place) checkFree() error {
	chain, err := p.folders()
	if err != nil || len(chain) <= len(p.names) {
		return err
	}
	if _, err = p.tree.Lookup(chain[len(chain)-1].Ino, p.name); err == nil {
		return p.taken()
	} else if isGone(err) {
		return nil
	}
	return err
}

func (p place) taken() error {
	return p.failure(len(p.names)+1, "%s is in the way; move or remove it, or name another path", syscall.EEXIST)
}

// vacated tells that a file has left, and removes the folders that this leaves empty.
func (p place) vacated(file tree.Ino) {
	chain, err := p.folders()
	if err != nil {
		return
	}
	if len(chain) > len(p.names) {
		p.announce(chain[len(chain)-1].Ino, p.name, file)
	}
	for depth := len(chain) - 1; depth > 0 && p.user.may(chain[depth-1], mayWrite); depth-- {
		parent, name := chain[depth-1].Ino, p.names[depth-1]
		if p.tree.Rmdir(parent, name) != nil {
			return
		}
		p.announce(parent, name, 0)
		p.tree.Forget(chain[depth].Ino)
	}
}
