package cache

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"strings"
	"syscall"

	"github.com/larderfs/larder/cache/tree"
)

const (
	maxPath        = 4095
	maxLinkFollows = 40
)

// split checks the name of an object that is to be written or deleted.
func split(name string) ([]string, error) {
	if !fs.ValidPath(name) || name == "." || strings.Contains(name, "\x00") {
		return nil, fmt.Errorf("%w: a name is a relative path with slashes, such as a/b.txt", fs.ErrInvalid)
	}
	if len(name) > maxPath {
		return nil, syscall.ENAMETOOLONG
	}
	parts := strings.Split(name, "/")
	if tree.Reserved(parts[0]) {
		return nil, fmt.Errorf("%w: Larder reserves %q at the top", fs.ErrPermission, parts[0])
	}
	for _, part := range parts {
		if len(part) > tree.MaxName {
			return nil, syscall.ENAMETOOLONG
		}
	}
	return parts, nil
}

func owned(mode uint32) tree.Spec {
	return tree.Spec{Mode: mode, UID: uint32(os.Geteuid()), GID: uint32(os.Getegid())}
}

// folders returns top and each folder along a path, making the missing ones if asked.
func (s *Store) folders(top tree.Ino, parts []string, create bool) ([]tree.Ino, error) {
	chain := []tree.Ino{top}
	for len(chain) <= len(parts) {
		parent, name := chain[len(chain)-1], parts[len(chain)-1]
		attr, err := s.tree.Lookup(parent, name)
		if create && errors.Is(err, syscall.ENOENT) {
			if attr, err = s.tree.Make(context.Background(), parent, name, owned(syscall.S_IFDIR|0o755)); errors.Is(err, syscall.EEXIST) {
				continue
			}
		}
		if err != nil {
			return nil, err
		}
		chain = append(chain, attr.Ino)
	}
	return chain, nil
}

// inFolder runs a step in the folder of an object, which it makes if need be.
func (s *Store) inFolder(parts []string, step func(tree.Ino) error) error {
	for {
		folders, err := s.folders(tree.Root, parts[:len(parts)-1], true)
		if err == nil {
			err = step(folders[len(folders)-1])
		}
		// A Delete may have removed a folder on the way, as it was empty.
		if !errors.Is(err, syscall.ENOENT) && !errors.Is(err, syscall.ESTALE) {
			return err
		}
	}
}

// prune removes the empty folders above an object.
func (s *Store) prune(top tree.Ino, parts []string) {
	last := len(parts) - 1
	folders, err := s.folders(top, parts[:last], false)
	for err == nil && last > 0 {
		last--
		err = s.tree.Rmdir(folders[last], parts[last])
	}
}

// resolve finds a path below top. It follows the symbolic links that a mount
// may have made, the last part's if asked, as long as they stay below top.
func (s *Store) resolve(top tree.Ino, name string, followLast bool) (tree.Attr, error) {
	if !fs.ValidPath(name) {
		return tree.Attr{}, fs.ErrInvalid
	}
	parents := []tree.Ino{top}
	var attr tree.Attr
	for follows := 0; name != ""; {
		var part string
		var err error
		part, name, _ = strings.Cut(name, "/")
		folder := parents[len(parents)-1]
		switch {
		case part == ".." && len(parents) == 1, folder == tree.Root && tree.Reserved(part):
			return attr, syscall.ENOENT
		case part == "..":
			parents = parents[:len(parents)-1]
			fallthrough
		case part == "" || part == ".":
			if attr, err = s.tree.Stat(parents[len(parents)-1]); err != nil {
				return attr, err
			}
			continue
		}
		if attr, err = s.tree.Lookup(folder, part); err != nil {
			return attr, err
		}
		if attr.Mode&syscall.S_IFMT != syscall.S_IFLNK || (name == "" && !followLast) {
			parents = append(parents, attr.Ino)
		} else if follows++; follows > maxLinkFollows {
			return attr, syscall.ELOOP
		} else if name, err = s.follow(attr.Ino, name); err != nil {
			return attr, err
		}
	}
	return attr, nil
}

// follow puts a link's target before the rest of a path.
func (s *Store) follow(link tree.Ino, rest string) (string, error) {
	target, err := s.tree.Readlink(link)
	if err == nil && path.IsAbs(target) {
		err = syscall.ENOENT
	}
	return target + "/" + rest, err
}
