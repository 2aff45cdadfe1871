package tree

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/larderfs/larder/cache/internal/disk/disktest"
	"github.com/larderfs/larder/remote"
)

var errOutage = fmt.Errorf("the remote is down: %w, %w", io.EOF, syscall.ENOENT)

// fate is what becomes of a request.
type fate int

const (
	served fate = iota
	refused
	replyLost
	// delayed writes fail now, and land at the next request.
	delayed
)

// fakeRemote is a remote in memory whose every request a test can spoil.
type fakeRemote struct {
	mu      sync.Mutex
	objects map[string][]byte
	// now is the remote's clock, and stored when each object was put.
	now    time.Time
	stored map[string]time.Time
	decide func(request string) fate
	// after is told of each write that was served.
	after func(request string)
	late  []func() error
	// requests and bytes count by verb and folder, such as "read packs".
	requests, bytes map[string]int
}

func newFakeRemote() *fakeRemote {
	return &fakeRemote{
		now: time.Unix(1e9, 0), stored: map[string]time.Time{},
		objects: map[string][]byte{}, requests: map[string]int{}, bytes: map[string]int{},
	}
}

func (r *fakeRemote) options(maxSize int64) Options {
	return Options{MaxSize: maxSize, Remote: "/fake", wrapRemote: func(remote.Store) remote.Store { return r }}
}

func (r *fakeRemote) spoil(decide func(request string) fate) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.decide = decide
	clear(r.requests)
	clear(r.bytes)
}

// clone may be called from decide, or while nothing else uses the remote.
func (r *fakeRemote) clone() *fakeRemote {
	c := newFakeRemote()
	c.objects = maps.Clone(r.objects)
	return c
}

func (r *fakeRemote) size(folder string) (objects, bytes int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for name, data := range r.objects {
		if strings.HasPrefix(name, folder+"/") && len(data) > 0 {
			objects, bytes = objects+1, bytes+len(data)
		}
	}
	return objects, bytes
}

func (r *fakeRemote) do(ctx context.Context, verb, name string, size int, act func() error) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	folder, _, _ := strings.Cut(name, "/")
	r.requests[verb+" "+folder]++
	r.bytes[verb+" "+folder] += size
	late := r.late
	r.late = nil
	defer func() {
		for _, land := range late {
			_ = land()
		}
	}()
	outcome := served
	if r.decide != nil {
		outcome = r.decide(verb + " " + name)
	}
	switch {
	case ctx.Err() != nil:
		return ctx.Err()
	case outcome == served:
		if r.after != nil && verb != "get" && verb != "read" && verb != "list" {
			defer r.after(verb + " " + name)
		}
		return act()
	case outcome == replyLost:
		_ = act()
	case outcome == delayed && (verb == "put" || verb == "create"):
		r.late = append(r.late, act)
	}
	return errOutage
}

func (r *fakeRemote) Get(ctx context.Context, name string) (data []byte, err error) {
	err = r.do(ctx, "get", name, 0, func() error {
		stored, ok := r.objects[name]
		if data = slices.Clone(stored); !ok {
			return remote.ErrNotFound
		}
		return nil
	})
	return data, err
}

func (r *fakeRemote) ReadAt(ctx context.Context, name string, dst []byte, offset int64) (n int, err error) {
	err = r.do(ctx, "read", name, len(dst), func() error {
		stored, ok := r.objects[name]
		if n = copy(dst, stored[min(offset, int64(len(stored))):]); !ok {
			return remote.ErrNotFound
		}
		return nil
	})
	return n, err
}

func (r *fakeRemote) Put(ctx context.Context, name string, data []byte) error {
	data = slices.Clone(data)
	return r.do(ctx, "put", name, len(data), func() error {
		r.objects[name], r.stored[name] = data, r.now
		return nil
	})
}

func (r *fakeRemote) Create(ctx context.Context, name string, data []byte) error {
	data = slices.Clone(data)
	return r.do(ctx, "create", name, len(data), func() error {
		if _, taken := r.objects[name]; taken {
			return remote.ErrExists
		}
		r.objects[name] = data
		return nil
	})
}

func (r *fakeRemote) Delete(ctx context.Context, name string) error {
	return r.do(ctx, "delete", name, 0, func() error {
		delete(r.objects, name)
		return nil
	})
}

func (r *fakeRemote) List(ctx context.Context, folder, after string) (found []remote.Object, err error) {
	err = r.do(ctx, "list", folder, 0, func() error {
		for _, name := range slices.Sorted(maps.Keys(r.objects)) {
			top, _, nested := strings.Cut(name, "/")
			if folder == "" && nested {
				found = slices.Compact(append(found, remote.Object{Name: top + "/"}))
			} else if folder == "" || (top == folder && name > after) {
				found = append(found, remote.Object{Name: name, Size: int64(len(r.objects[name])), Stored: r.stored[name]})
			}
		}
		return nil
	})
	return found, err
}

// sendOnce is one try at what the background does.
func (t *Tree) sendOnce() error {
	return errors.Join(t.flushAll(), t.inTurn(t.ctx, func() error { return t.exchange(t.ctx, &errand{everything: true}) }))
}

// send tries until a round gets through.
func (s *store) send() {
	s.t.Helper()
	for try := 0; ; try++ {
		err := s.sendOnce()
		if err == nil {
			return
		}
		if try == 200 || (!errors.Is(err, errOutage) && !isWorthAnotherRound(err)) {
			s.t.Fatal(err)
		}
	}
}

// newSendingStore sends in the background, as a tree from Open does.
func newSendingStore(t *testing.T, o Options) *store {
	t.Helper()
	s := &store{t: t, sim: disktest.New(t, disktest.TempDir(t)+"/store"), options: o}
	s.open()
	s.startUpkeep()
	t.Cleanup(func() { must(t, errors.Join(s.flushAll(), audit(s.Tree), s.Close())) })
	return s
}

// freshSnapshot is what a new cache on the remote shows. Reading must publish nothing.
func freshSnapshot(r *fakeRemote, dir string) (string, error) {
	tree, err := openDir(dir, r.options(MinSize))
	if err != nil {
		return "", err
	}
	state, err := tree.snapshot()
	err = errors.Join(err, audit(tree), tree.Reclaim())
	if unsent, _ := tree.unsentRecords(); unsent > 0 {
		err = errors.Join(err, errors.New("a cache that only read has something to send"))
	}
	return state, errors.Join(err, tree.Close())
}

func (s *store) wantFreshCacheEqual(r *fakeRemote) {
	s.t.Helper()
	r.mu.Lock()
	copied := r.clone()
	r.mu.Unlock()
	got, err := freshSnapshot(copied, disktest.TempDir(s.t))
	must(s.t, err)
	want, err := s.snapshot()
	if must(s.t, err); got != want {
		s.t.Fatalf("a fresh cache holds\n%s\nwant\n%s", got, want)
	}
}

func (s *store) ino(name string) Ino {
	s.t.Helper()
	attr, err := s.lookupPath(name)
	must(s.t, err)
	return attr.Ino
}

func (s *store) wantState(name string, want State) {
	s.t.Helper()
	if got, err := s.State(s.ino(name)); got != want || err != nil {
		s.t.Fatalf("%s is %v, with error %v; want %v", name, got, err, want)
	}
}
