// Package mounts finds and removes Larder's mounts in the system's table.
package mounts

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	larderfs "github.com/larderfs/larder/fs"
)

// ErrBusy means that a process still uses the mount.
var ErrBusy = errors.New("it is in use")

// Mount is a Larder mount, live or dead.
type Mount struct {
	Point    string
	CacheDir string
	Owner    int
}

// List returns all Larder mounts, the oldest first.
func List() ([]Mount, error) {
	table, err := os.ReadFile("/proc/self/mountinfo")
	if err != nil {
		return nil, fmt.Errorf("reading the table of mounts: %w", err)
	}
	return parse(string(table)), nil
}

// parse reads lines of: id parent device root point options [tags…] - type source options.
func parse(table string) (found []Mount) {
	for line := range strings.Lines(table) {
		before, after, _ := strings.Cut(strings.TrimSuffix(line, "\n"), " - ")
		place, what := strings.Split(before, " "), strings.Split(after, " ")
		if len(place) < 5 || len(what) < 3 || what[0] != "fuse."+larderfs.Subtype {
			continue
		}
		m := Mount{Point: unescape(place[4]), CacheDir: unescape(what[1])}
		for option := range strings.SplitSeq(what[2], ",") {
			if id, ok := strings.CutPrefix(option, "user_id="); ok {
				m.Owner, _ = strconv.Atoi(id) // the kernel writes a number
			}
		}
		found = append(found, m)
	}
	return found
}

var escaped = regexp.MustCompile(`\\[0-3][0-7]{2}`)

func unescape(field string) string {
	return escaped.ReplaceAllStringFunc(field, func(octal string) string {
		return string([]byte{(octal[1]-'0')<<6 | (octal[2]-'0')<<3 | (octal[3] - '0')})
	})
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
		return errors.Is(err, unix.ENOTCONN) || errors.Is(err, unix.ECONNABORTED)
	case <-time.After(5 * time.Second):
		return false
	}
}

// Unmount unmounts a mount point, or fails with [ErrBusy]. With detach it goes even if it is in use.
func Unmount(point string, detach bool) error {
	flags, option := unix.UMOUNT_NOFOLLOW, "-u"
	if detach {
		flags, option = flags|unix.MNT_DETACH, "-uz"
	}
	err := unix.Unmount(point, flags)
	if errors.Is(err, unix.EBUSY) {
		return ErrBusy
	} else if !errors.Is(err, unix.EPERM) {
		return err
	}
	helper, err := Helper()
	if err != nil {
		return err
	}
	command := exec.Command(helper, option, "--", point)
	command.Env = append(os.Environ(), "LC_ALL=C")
	switch output, err := command.CombinedOutput(); {
	case err == nil:
		return nil
	case strings.Contains(string(output), "resource busy"):
		return ErrBusy
	default:
		return fmt.Errorf("%s (%w)", strings.TrimSpace(string(output)), err)
	}
}

// Helper returns the program through which an ordinary user mounts.
func Helper() (string, error) {
	for _, name := range []string{"fusermount3", "/bin/fusermount3", "fusermount", "/bin/fusermount"} {
		if path, err := exec.LookPath(name); err == nil {
			return path, nil
		}
	}
	return "", errors.New("fusermount3 is missing, and only root can mount without it; install the package fuse3")
}
