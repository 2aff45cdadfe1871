package tree

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"maps"
	"path"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/larderfs/larder/remote"
)

// line is one machine's way to a remote that several share.
type line struct {
	*fakeRemote
	// beforeCommit runs, with nothing locked, just before a commit is created.
	beforeCommit func()
	// afterCommit runs once one is created, whose reply is then lost.
	afterCommit func()
	// retries makes a create that fails try once more, as a real client does, so that it can meet itself.
	retries bool
}

func (l *line) Create(ctx context.Context, name string, data []byte) error {
	if hook := l.beforeCommit; hook != nil && strings.HasPrefix(name, "commits/") {
		l.beforeCommit = nil
		hook()
	}
	err := l.fakeRemote.Create(ctx, name, data)
	if hook := l.afterCommit; hook != nil && strings.HasPrefix(name, "commits/") {
		l.afterCommit, err = nil, errOutage
		hook()
	}
	if l.retries && errors.Is(err, errOutage) {
		return l.fakeRemote.Create(ctx, name, data)
	}
	return err
}

func (l *line) options(host string) Options {
	return Options{MaxSize: 32 * mib, Remote: "/fake", Host: host, Poll: -1, wrapRemote: func(remote.Store) remote.Store { return l }}
}

type machine struct {
	*store
	line *line
}

func newMachine(t *testing.T, r *fakeRemote, host string) *machine {
	t.Helper()
	l := &line{fakeRemote: r}
	return &machine{newStore(t, l.options(host)), l}
}

// syncAll goes round until every machine has published all and read all.
func syncAll(t *testing.T, machines ...*machine) {
	t.Helper()
	for range 10 {
		heads := map[uint64]bool{}
		for _, m := range machines {
			m.send()
			head, err := m.head()
			must(t, err)
			heads[head.Number] = true
		}
		if len(heads) == 1 {
			return
		}
	}
	t.Fatal("the machines never stop publishing")
}

// sparse is a file that holds a few bytes at the start of some slots, so that it can have many and still be quick.
type sparse map[int64][]byte

const sparseBytes = 4 * kib

func (s sparse) size() (size int64) {
	for slot, data := range s {
		size = max(size, slot*slotSize+int64(len(data)))
	}
	return size
}

func (s sparse) writeTo(f *File) (err error) {
	for _, slot := range slices.Sorted(maps.Keys(s)) {
		err = errors.Join(err, second(f.WriteAt(s[slot], slot*slotSize)))
	}
	return err
}

func (s sparse) ReadAt(dst []byte, offset int64) (int, error) {
	clear(dst)
	copy(dst, s[offset/slotSize])
	return len(dst), nil
}

func digest(file io.ReaderAt, size int64) (string, error) {
	sum, data := crc32.NewIEEE(), make([]byte, sparseBytes)
	for offset := int64(0); offset < size; offset += slotSize {
		part := data[:min(sparseBytes, size-offset)]
		if _, err := file.ReadAt(part, offset); err != nil {
			return "", err
		}
		_, _ = sum.Write(part)
	}
	return fmt.Sprintf("%d bytes %08x", size, sum.Sum32()), nil
}

func (t *Tree) digest(attr Attr) (string, error) {
	f, err := t.Open(attr.Ino)
	if err != nil {
		return "", err
	}
	defer f.Release()
	return digest(f, attr.Size)
}

// walk visits all below a folder, by path.
func (t *Tree) walk(folder Ino, prefix string, visit func(string, Attr) error) error {
	entries, err := t.entries(folder)
	slices.SortFunc(entries, func(a, b Entry) int { return strings.Compare(a.Name, b.Name) })
	for _, e := range entries {
		name := path.Join(prefix, e.Name)
		if err = errors.Join(err, visit(name, e.Attr)); e.Type == syscall.S_IFDIR {
			err = errors.Join(err, t.walk(e.Ino, name, visit))
		}
	}
	return err
}

// portrait is all that machines which have read the same commits must agree on.
func (t *Tree) portrait() (string, error) {
	conflicts, damaged, err := t.Flagged(1000)
	shared := func(paths []string) []string {
		return slices.DeleteFunc(slices.Clone(paths), func(name string) bool { return strings.HasPrefix(name, PartialName) })
	}
	lines := []string{fmt.Sprint("conflicts ", shared(conflicts), ", damaged ", shared(damaged))}
	describe := func(name string, a Attr) (err error) {
		if strings.HasPrefix(name, PartialName) {
			return nil
		}
		var content string
		switch a.Mode & syscall.S_IFMT {
		case syscall.S_IFLNK:
			content, err = t.Readlink(a.Ino)
		case syscall.S_IFREG:
			if content, err = t.digest(a); slices.Contains(damaged, name) {
				content, err = "damaged", nil
			}
		}
		names, listErr := t.ListXattrs(a.Ino)
		slices.Sort(names)
		for _, xattr := range names {
			value, _ := t.GetXattr(a.Ino, xattr)
			content += fmt.Sprintf(" %s=%s", xattr, value)
		}
		lines = append(lines, fmt.Sprintf("%s %o %d:%d, %d links, %d allocated, %d %d: %s",
			name, a.Mode, a.UID, a.GID, a.Links, a.Allocated, a.Mtime.UnixNano(), a.Ctime.UnixNano(), content))
		if err != nil {
			err = fmt.Errorf("%s: %w", name, err)
		}
		return errors.Join(err, listErr)
	}
	root, statErr := t.Stat(Root)
	err = errors.Join(err, statErr, describe(".", root), t.walk(Root, "", describe))
	return strings.Join(lines, "\n"), err
}

func (t *Tree) isDamaged(ino Ino) (damaged bool) {
	_ = t.viewFile(ino, func(n *inode) { damaged = n.Damaged })
	return damaged
}

// wantAgreement syncs the machines, and compares them with each other and with a new one, which it returns.
func wantAgreement(t *testing.T, machines ...*machine) *machine {
	t.Helper()
	syncAll(t, machines...)
	fresh := newMachine(t, machines[0].line.fakeRemote, "fresh")
	want, err := fresh.portrait()
	must(t, err)
	for _, m := range machines {
		got, err := m.portrait()
		if must(t, errors.Join(err, audit(m.Tree))); got != want {
			mine, theirs := strings.Split(got, "\n"), strings.Split(want, "\n")
			only := func(a, b []string) string {
				return strings.Join(slices.DeleteFunc(slices.Clone(a), func(l string) bool { return slices.Contains(b, l) }), "\n")
			}
			t.Fatalf("only %s has\n%s\nand only a new machine\n%s", m.options.Host, only(mine, theirs), only(theirs, mine))
		}
	}
	return fresh
}

func (t *Tree) rename(from, to string) error {
	return t.at(from, func(fromFolder Ino, fromName string) error {
		return t.at(to, func(toFolder Ino, toName string) error {
			return t.Rename(fromFolder, fromName, toFolder, toName, Replace)
		})
	})
}

func (t *Tree) openWriterAt(name string) (*File, error) {
	attr, err := t.lookupPath(name)
	if err != nil {
		return nil, err
	}
	return t.OpenWriter(attr.Ino)
}

// removeTree is rm -r.
func (t *Tree) removeTree(name string) error {
	attr, err := t.lookupPath(name)
	if err != nil || attr.Mode&syscall.S_IFMT != syscall.S_IFDIR {
		return errors.Join(err, t.at(name, t.Unlink))
	}
	entries, err := t.entries(attr.Ino)
	for _, e := range entries {
		err = errors.Join(err, t.removeTree(name+"/"+e.Name))
	}
	return errors.Join(err, t.at(name, t.Rmdir))
}
