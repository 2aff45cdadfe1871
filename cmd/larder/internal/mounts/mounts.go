// Package mounts finds Larder's mounts in the system's table.
package mounts

import (
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// Mount is a Larder mount, live or dead.
type Mount struct {
	Point    string
	CacheDir string
	Owner    int
}

// RealPath resolves the links of an absolute path, whose end may be missing or a dead mount.
func RealPath(path string) string {
	const maxLinks = 40
	return realPath(path, maxLinks)
}

func realPath(path string, linksLeft int) string {
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		return resolved
	}
	if path == filepath.Dir(path) {
		return path
	}
	parent := realPath(filepath.Dir(path), linksLeft)
	path = filepath.Join(parent, filepath.Base(path))
	target, err := os.Readlink(path)
	if err != nil || linksLeft == 0 {
		return path
	}
	if !filepath.IsAbs(target) {
		target = filepath.Join(parent, target)
	}
	return realPath(target, linksLeft/2) // halving bounds the work on a loop of links
}

// Within says whether a real path is top or lies below it.
func Within(path, top string) bool {
	return path == top || strings.HasPrefix(path, strings.TrimSuffix(top, "/")+"/")
}

// Holding returns the mount that a real path lies in, or an error that matches [fs.ErrNotExist].
func Holding(path string) (Mount, error) {
	all, err := List()
	if err != nil {
		return Mount{}, err
	}
	all = slices.DeleteFunc(all, func(m Mount) bool { return !Within(path, m.Point) })
	if len(all) == 0 {
		return Mount{}, fs.ErrNotExist
	}
	slices.Reverse(all)
	return slices.MaxFunc(all, func(a, b Mount) int { return len(a.Point) - len(b.Point) }), nil
}

// Dead says whether the mount's daemon is gone. stat cannot tell: the kernel answers it from its cache.
func (m Mount) Dead() bool {
	answer := make(chan error, 1)
	go func() {
		var stat unix.Statfs_t
		answer <- unix.Statfs(m.Point, &stat)
	}()
	select {
	case err := <-answer:
		return isDead(err)
	case <-time.After(5 * time.Second):
		return false
	}
}
