package tree

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/larderfs/larder/cache/internal/disk/disktest"
)

// cutter cuts the power before every step on disk, and checks what is left.
type cutter struct {
	t       *testing.T
	options Options
	scratch string
	random  *rand.Rand
	// With a remote: prepare gives the options for what is left, and finish checks it further.
	prepare func() Options
	finish  func(tree *Tree, state string) error

	mu sync.Mutex
	// states holds the plain folder's snapshot after each operation.
	states []string
	// What has returned survives a kill, and what was synced a power cut.
	returned, synced int
	found            []finding
	steps            map[string]int
}

type finding struct {
	what, state string
	atLeast     int
}

func (c *cutter) cut(sim *disktest.Sim, step string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	verb, name, _ := strings.Cut(step, " ")
	name, _, _ = strings.Cut(name, "/")
	c.steps[verb+" "+name]++
	torn := []func(string) bool{
		func(string) bool { return c.random.IntN(2) == 0 },
		func(string) bool { return c.random.IntN(100) > 0 },
		func(name string) bool { return !strings.HasPrefix(name, "packs") },
		func(name string) bool { return !strings.HasPrefix(name, "journal") },
		func(name string) bool { return name != "journal/mark" },
	}
	c.try(sim, "a kill before "+step, c.returned, func(string) bool { return true })
	c.try(sim, "a cut before "+step, c.synced, func(string) bool { return false })
	c.try(sim, "a torn cut before "+step, c.synced, torn[c.random.IntN(len(torn))])
}

func (c *cutter) try(sim *disktest.Sim, what string, atLeast int, survives func(string) bool) {
	state, err := c.recover(sim, survives)
	if err != nil {
		c.t.Errorf("after %s: %v", what, err)
		return
	}
	c.found = append(c.found, finding{what, state, atLeast})
}

func (c *cutter) recover(sim *disktest.Sim, survives func(string) bool) (state string, err error) {
	if err := errors.Join(os.RemoveAll(c.scratch), sim.Cut(c.scratch, survives)); err != nil {
		return "", err
	}
	options := c.options
	if c.prepare != nil {
		options = c.prepare()
	}
	tree, err := openDir(c.scratch, options)
	if err != nil {
		return "", err
	}
	if state, err = tree.snapshot(); err == nil && c.finish != nil {
		err = c.finish(tree, state)
	}
	// It must also be fit for use.
	return state, errors.Join(err, audit(tree), tree.removeAll(Root), tree.put("new", []byte("new")), tree.Close())
}

// reached notes the state after an operation, and judges the cuts made during it.
func (c *cutter) reached(state string, returned, synced bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.states = append(c.states, state)
	for _, f := range c.found {
		if !slices.Contains(c.states[f.atLeast:], f.state) {
			c.t.Fatalf("after %s the tree holds\n%s\nwhich is none of the states from %d on; the last is\n%s", f.what, f.state, f.atLeast, state)
		}
	}
	c.found = nil
	if returned {
		c.returned = len(c.states) - 1
	}
	if synced {
		c.synced = len(c.states) - 1
	}
}

func newCutter(t *testing.T, seed uint64) *cutter {
	return &cutter{
		t: t, options: Options{MaxSize: MinSize}, scratch: disktest.TempDir(t) + "/cut",
		random: rand.New(rand.NewPCG(seed, 2)), states: []string{""}, steps: map[string]int{},
	}
}

func (c *cutter) attach(s *store) {
	s.watch(func(step string) error {
		c.cut(s.sim, step)
		return nil
	})
}

func (c *cutter) sawSteps(steps ...string) {
	c.t.Helper()
	c.t.Log(c.steps)
	for _, step := range steps {
		if c.steps[step] == 0 {
			c.t.Errorf("the workload never came to %q", step)
		}
	}
}

func TestPowerCutAtEveryStepOfRandomWork(t *testing.T) {
	sweep(t)
	for seed := range uint64(2) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			c, w := newCutter(t, seed), newWorkload(t, seed, mib+100*kib)
			s := newStore(t, c.options)
			c.attach(s)
			for range 120 {
				op := w.next()
				w.agree(t, op, op.onTree(s.Tree))
				c.reached(w.snapshot(t), true, false)
				switch w.IntN(25) {
				case 0, 1, 2:
					must(t, s.Sync())
					c.reached(w.snapshot(t), true, true)
				case 3, 4:
					must(t, s.Reclaim())
				case 5:
					s.crash()
					c.attach(s)
				}
			}
			must(t, s.Close())
			c.reached(w.snapshot(t), true, true)
			c.cut(s.sim, "nothing more")
			c.reached(w.snapshot(t), true, true)
			c.sawSteps("write packs", "sync packs", "remove packs", "write journal", "sync journal", "remove journal", "transact index")
		})
	}
}

func TestPowerCutNeverShowsALengthWithoutItsData(t *testing.T) {
	sweep(t)
	t.Parallel()
	c := newCutter(t, 0)
	s := newStore(t, c.options)
	content := noise(1, 3*mib+5000)
	f, err := s.create("stream")
	must(t, err)
	for _, length := range []int{0, mib, 2 * mib, 3 * mib, len(content)} {
		c.states = append(c.states, describe("stream", syscall.S_IFREG|0o644, 1, content[:length]))
	}
	c.attach(s)
	for offset := 0; offset < len(content); offset += 128 * kib {
		must(t, second(f.WriteAt(content[offset:min(offset+128*kib, len(content))], int64(offset))))
	}
	must(t, errors.Join(f.Sync(), f.Close()))
	whole := c.states[len(c.states)-1]
	c.reached(whole, true, true)
	must(t, s.Close())
	c.reached(whole, true, true)
}

func TestPowerCutDuringLongJobs(t *testing.T) {
	sweep(t)
	t.Parallel()
	c := newCutter(t, 0)
	s := newStore(t, c.options)
	reached := func(synced bool) {
		state, err := s.snapshot()
		must(t, err)
		c.reached(state, true, synced)
	}
	// Enough extents that truncating takes several transactions, and enough records for several steps of a fold.
	f, err := s.create("scattered")
	must(t, err)
	for i := range int64(500) {
		must(t, errors.Join(second(f.WriteAt(noise(uint64(i), 100), i*5000)), f.Flush()))
	}
	must(t, errors.Join(f.Close(), s.mkdir("many")))
	for i := range 400 {
		must(t, s.put(fmt.Sprint("many/", i), noise(uint64(i), 10)))
	}
	must(t, s.Reclaim())
	many, err := s.lookupPath("many")
	must(t, errors.Join(err, s.removeAll(many.Ino), s.Sync()))
	reached(true)

	c.attach(s)
	size := int64(7777)
	must(t, second(s.SetAttr(f.shared.ino, Change{Size: &size})))
	reached(false)
	must(t, errors.Join(s.Reclaim(), s.Sync()))
	reached(true)
	s.watch(nil)
	c.sawSteps("transact index.new", "rename index.new")
}

func TestPowerCutWhileAStoreIsMade(t *testing.T) {
	t.Parallel()
	c := newCutter(t, 0)
	sim := disktest.New(t, disktest.TempDir(t))
	sim.Before(func(step string) error {
		c.cut(sim, step)
		return nil
	})
	tree, err := openQuietly(sim, c.options)
	must(t, err)
	must(t, tree.Close())
	c.reached("", true, true)
	c.sawSteps("rename header.new", "rename index.new")
}

func TestAFailingDiskLosesNothingThatWasSynced(t *testing.T) {
	sweep(t)
	t.Parallel()
	for failAt, reachedIt := 0, true; reachedIt; failAt++ {
		s := newStore(t, Options{MaxSize: MinSize})
		steps, synced := 0, map[string][]byte{}
		s.watch(func(string) error {
			if steps++; steps == failAt+1 {
				return syscall.EIO
			}
			return nil
		})
		for i := range 4 {
			name, content := fmt.Sprint("file", i), noise(uint64(i), 300*kib)
			if s.put(name, content) == nil && s.Sync() == nil {
				synced[name] = content
			}
			if i == 2 {
				delete(synced, "file0")
				delete(synced, "file1")
				_ = errors.Join(s.Unlink(Root, "file0"), s.Unlink(Root, "file1"), s.Reclaim())
			}
		}
		_ = s.Close()
		reachedIt = steps > failAt
		left := disktest.TempDir(t)
		must(t, s.sim.Cut(left, func(string) bool { return false }))
		s.sim = disktest.New(t, left)
		s.open()
		for name, content := range synced {
			s.want(name, content)
		}
		s.check()
		must(t, errors.Join(s.Close(), os.RemoveAll(left)))
	}
}

func TestAFileIsStoredBeforeItTakesAnothersName(t *testing.T) {
	for name, replace := range map[string]func(*store) error{
		"rename":             func(s *store) error { return s.Rename(Root, "new", Root, "file", Replace) },
		"exchange":           func(s *store) error { return s.Rename(Root, "new", Root, "file", Exchange) },
		"exchange, reversed": func(s *store) error { return s.Rename(Root, "file", Root, "new", Exchange) },
		"link":               func(s *store) error { return second(s.Link(s.ctx, s.ino("new"), Root, "file", true)) },
	} {
		t.Run(name, func(t *testing.T) {
			s := newStore(t, Options{})
			must(t, s.put("file", []byte("old")))
			s.mustWrite(s.mustCreate("new"), []byte("newer"), 0)
			must(t, replace(s))
			s.crash()
			s.want("file", []byte("newer"))
		})
	}
}
