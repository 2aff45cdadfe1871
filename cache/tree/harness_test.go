package tree

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"path"
	"strings"
	"syscall"
	"testing"

	"github.com/larderfs/larder/cache/internal/disk"
	"github.com/larderfs/larder/cache/internal/disk/disktest"
	"github.com/larderfs/larder/crypto"
)

const (
	kib = 1 << 10
	mib = 1 << 20
)

var cheapCost = crypto.Cost{Passes: 1, Lanes: 1, MemoryKiB: 8}

// openQuietly opens a store with no upkeep in the background, so that tests decide when things happen.
func openQuietly(folder disk.Folder, o Options) (*Tree, error) {
	if o.Secret == nil {
		o.Secret = []byte("test secret")
	}
	o.cost = cheapCost
	o, err := o.withDefaults()
	if err != nil {
		return nil, err
	}
	id, h, err := identify(folder, o)
	if err != nil {
		return nil, err
	}
	return openFolder(folder, id, h, o)
}

func openDir(dir string, o Options) (*Tree, error) {
	host, err := disk.OpenHost(dir, o.ReadOnly || o.Salvage)
	if err != nil {
		return nil, err
	}
	tree, err := openQuietly(host, o)
	if err != nil {
		return nil, errors.Join(err, host.Close())
	}
	tree.unlock = host.Close
	return tree, nil
}

// store is a tree under test, addressed by paths. Its folder is checked against the limit before every step.
type store struct {
	*Tree
	t       *testing.T
	sim     *disktest.Sim
	options Options
}

func newStore(t *testing.T, o Options) *store {
	t.Helper()
	s := &store{t: t, sim: disktest.New(t, disktest.TempDir(t)+"/store"), options: o}
	s.open()
	t.Cleanup(func() {
		if !s.closing.Load() {
			s.check()
			must(t, s.Close())
		}
	})
	return s
}

func (s *store) open() {
	s.t.Helper()
	var err error
	s.Tree, err = openQuietly(s.sim, s.options)
	must(s.t, err)
	s.watch(nil)
}

// watch runs a hook before each step on disk.
func (s *store) watch(hook func(step string) error) {
	limit := s.plan.Limit - s.plan.Log
	s.sim.Before(func(step string) error {
		if used := s.sim.Usage(); used > limit {
			s.t.Errorf("before %s the folder takes %d bytes, over its %d", step, used, limit)
		}
		if hook == nil {
			return nil
		}
		return hook(step)
	})
}

func (s *store) reopen() {
	s.t.Helper()
	must(s.t, s.Close())
	s.open()
}

// crash takes over the files as a killed process leaves them, unsynced.
func (s *store) crash() {
	s.t.Helper()
	s.cancel()
	if s.background.Wait(); s.remote != nil {
		s.remote.Close()
	}
	must(s.t, s.index.Abandon())
	s.packs.Close()
	s.shelves.Packs.Close()
	s.open()
}

func (s *store) check() {
	s.t.Helper()
	must(s.t, s.flushAll())
	s.background.Wait()
	must(s.t, audit(s.Tree))
}

// sweep marks a long test with a single user, which the race detector would slow tenfold for nothing.
func sweep(t *testing.T) {
	t.Helper()
	if testing.Short() {
		t.Skip("it runs in the pass without -short")
	}
}

// seeds is how many seeds a random test takes.
func seeds(all uint64) uint64 {
	if testing.Short() {
		return 1
	}
	return all
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantErr(t testing.TB, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %v, want %v", err, want)
	}
}

func noise(seed uint64, length int) []byte {
	data := make([]byte, length)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8), byte(seed >> 16), byte(seed >> 24)}).Read(data)
	return data
}

func (t *Tree) lookupPath(name string) (Attr, error) {
	attr, err := t.Stat(Root)
	for part := range strings.SplitSeq(name, "/") {
		if err == nil && part != "." {
			attr, err = t.Lookup(attr.Ino, part)
		}
	}
	return attr, err
}

// at calls an operation with a path's folder and last name.
func (t *Tree) at(name string, do func(folder Ino, name string) error) error {
	folder, err := t.lookupPath(path.Dir(name))
	if err != nil {
		return err
	}
	return do(folder.Ino, path.Base(name))
}

func (t *Tree) mkdir(name string) error {
	return t.at(name, func(folder Ino, name string) error {
		_, err := t.Make(t.ctx, folder, name, Spec{Mode: syscall.S_IFDIR | 0o755})
		return err
	})
}

func (t *Tree) create(name string) (f *File, err error) {
	err = t.at(name, func(folder Ino, name string) (err error) {
		f, _, err = t.Create(t.ctx, folder, name, Spec{Mode: 0o644})
		return err
	})
	return f, err
}

func (t *Tree) openPath(name string) (*File, error) {
	attr, err := t.lookupPath(name)
	if err != nil {
		return nil, err
	}
	return t.Open(attr.Ino)
}

func (t *Tree) put(name string, content []byte) error {
	f, err := t.create(name)
	if err != nil {
		return err
	}
	_, err = f.WriteAt(content, 0)
	return errors.Join(err, f.Close())
}

func (t *Tree) get(name string) ([]byte, error) {
	attr, err := t.lookupPath(name)
	if err != nil {
		return nil, err
	}
	return t.content(attr)
}

// content reads a file without counting as a use of it.
func (t *Tree) content(attr Attr) ([]byte, error) {
	content := make([]byte, attr.Size+1)
	content[0] = 0xff // holes must be cleared, not assumed
	for filled := 1; filled < len(content); filled *= 2 {
		copy(content[filled:], content[:filled])
	}
	err := t.withFile(attr.Ino, func(f *openFile) error {
		n, err := f.read(t.ctx, content, 0)
		if err == nil && int64(n) != attr.Size {
			err = io.ErrUnexpectedEOF
		}
		return err
	})
	return content[:attr.Size], err
}

func (t *Tree) entries(folder Ino) (all []Entry, err error) {
	listing := t.List(folder)
	for after, before := int64(0), -1; err == nil && len(all) > before; {
		before = len(all)
		err = listing.Read(after, true, func(e Entry) bool {
			if len(all) == before+50 {
				return false
			}
			all, after = append(all, e), e.Position
			return true
		})
	}
	return all, err
}

func (s *store) want(name string, content []byte) {
	s.t.Helper()
	got, err := s.get(name)
	must(s.t, err)
	if !bytes.Equal(got, content) {
		s.t.Fatalf("%s holds the wrong %d bytes, want %d others", name, len(got), len(content))
	}
}

func (s *store) has(name string) bool {
	s.t.Helper()
	_, err := s.lookupPath(name)
	if err != nil {
		wantErr(s.t, err, syscall.ENOENT)
	}
	return err == nil
}
