package tree

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"testing"

	"github.com/larderfs/larder/cache/internal/disk/disktest"
)

// doWithRoom sends when the cache is full, as a waiting writer would have the background do.
func (s *store) doWithRoom(w *workload, op operation) {
	s.t.Helper()
	if unsent, _ := s.packs.Kept(); unsent > 2*mib {
		s.send()
	}
	w.agree(s.t, op, op.onTree(s.Tree))
}

func TestRandomOperationsOnAnUnreliableRemote(t *testing.T) {
	for seed := range seeds(4) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			r, w, luck := newFakeRemote(), newWorkload(t, seed, 3*mib), rand.New(rand.NewPCG(seed, 3))
			s := newStore(t, r.options(MinSize))
			unreliable := func(string) fate { return fate(max(0, luck.IntN(24)-20)) }
			for step := range 400 {
				r.spoil(unreliable)
				s.doWithRoom(w, w.next())
				switch w.IntN(50) {
				case 0:
					s.reopen()
				case 1, 2:
					s.crash()
				case 3:
					must(t, s.Reclaim())
				case 4:
					must(t, second(s.Evict(t.Context(), Root)))
				case 5:
					if _, err := s.Collect(t.Context(), CollectOptions{}); !errors.Is(err, errOutage) {
						must(t, err)
					}
				case 6, 7, 8, 9, 10:
					_ = s.sendOnce()
				}
				if step%50 == 49 {
					s.send()
					r.spoil(nil)
					got, err := s.snapshot()
					if want := w.snapshot(t); err != nil || got != want {
						t.Fatalf("after step %d the tree holds\n%s\nwith error %v, want\n%s", step, got, err, want)
					}
					s.wantFreshCacheEqual(r)
					s.check()
				}
			}
			must(t, errors.Join(s.removeAll(Root), second(s.Collect(t.Context(), CollectOptions{}))))
			if packs, _ := r.size("packs"); packs > 0 || s.Status().Unsent > 0 {
				t.Errorf("with everything deleted, %d packs are left on the remote, or something is unsent", packs)
			}
		})
	}
}

// Two caches take turns, so that each reads the other's commits and checkpoints on top of what it has.
func TestCachesThatTakeTurnsStayEqual(t *testing.T) {
	t.Parallel()
	r, w := newFakeRemote(), newWorkload(t, 7, 2*mib)
	stores := []*store{newStore(t, r.options(MinSize)), newStore(t, r.options(16*mib))}
	for turn := range 12 {
		s := stores[turn%2]
		s.reopen()
		got, err := s.snapshot()
		if want := w.snapshot(t); err != nil || got != want {
			t.Fatalf("turn %d starts with\n%s\nand error %v, want\n%s", turn, got, err, want)
		}
		s.check()
		for step := range 40 {
			if s.doWithRoom(w, w.next()); step%10 == 9 {
				s.send()
			}
		}
		if turn%3 == 2 {
			must(t, second(s.Collect(t.Context(), CollectOptions{})))
		}
	}
}

// Each cut is paired with the remote as it is then, and each write to the remote with the loss of the machine.
func TestPowerCutAtEveryStepOfSending(t *testing.T) {
	sweep(t)
	t.Parallel()
	r, w, c := newFakeRemote(), newWorkload(t, 1, 300*kib), newCutter(t, 1)
	s := newStore(t, r.options(MinSize))
	// One lock for both, so that a cut sees the disk and the remote at one moment.
	var world sync.Mutex
	image, sent := r.clone(), 0
	var fresh []finding
	c.prepare = func() Options { return image.clone().options(MinSize) }
	c.finish = func(tree *Tree, state string) error {
		if err := tree.sendOnce(); err != nil {
			return err
		}
		again, err := freshSnapshot(tree.identity.store.(*fakeRemote), c.scratch+"-fresh")
		if err == nil && again != state {
			err = errors.New("after sending, a fresh cache differs")
		}
		return errors.Join(err, os.RemoveAll(c.scratch+"-fresh"))
	}
	r.after = func(request string) {
		world.Lock()
		defer world.Unlock()
		image = r.clone()
		state, err := freshSnapshot(image.clone(), c.scratch+"-lost")
		must(t, errors.Join(err, os.RemoveAll(c.scratch+"-lost")))
		fresh = append(fresh, finding{"the loss of the machine after " + request, state, sent})
	}
	s.watch(func(step string) error {
		world.Lock()
		defer world.Unlock()
		c.cut(s.sim, step)
		return nil
	})
	for step := range 32 {
		op := w.next()
		if step < 3 {
			name := []string{"a", "b", "c"}[step]
			must(t, errors.Join(s.put(name, nil), os.WriteFile(w.plain+"/"+name, nil, 0o644)))
			c.reached(w.snapshot(t), true, false)
			op = writeOp(name, noise(uint64(step), 200*kib), 0)
		}
		w.agree(t, op, op.onTree(s.Tree))
		c.reached(w.snapshot(t), true, false)
		switch step % 16 {
		case 3, 11:
			s.send()
			sent = len(c.states) - 1
		case 7:
			must(t, second(s.Evict(t.Context(), Root)))
			must(t, second(s.snapshot()))
		case 15:
			must(t, second(s.Collect(t.Context(), CollectOptions{})))
		}
	}
	c.reached(w.snapshot(t), true, false)
	s.watch(nil)
	for _, f := range fresh {
		if !slices.Contains(c.states[f.atLeast:], f.state) {
			t.Errorf("after %s a fresh cache holds\n%s\nwhich is none of the states from %d on", f.what, f.state, f.atLeast)
		}
	}
	c.sawSteps("remove packs", "write packs", "sync journal")
}

func TestPowerCutAtEveryStepOfReadingCommits(t *testing.T) {
	sweep(t)
	t.Parallel()
	r, w := newFakeRemote(), newWorkload(t, 2, 100*kib)
	writer := newStore(t, r.options(MinSize))
	for step := range 60 {
		if writer.doWithRoom(w, w.next()); step%15 == 14 {
			writer.send()
		}
	}
	c := newCutter(t, 2)
	c.states[0] = w.snapshot(t)
	c.prepare = func() Options { return r.clone().options(MinSize) }
	sim := disktest.New(t, disktest.TempDir(t))
	sim.Before(func(step string) error {
		c.cut(sim, step)
		return nil
	})
	tree, err := openQuietly(sim, r.clone().options(MinSize))
	must(t, err)
	must(t, tree.Close())
	c.reached(w.snapshot(t), true, true)
}
