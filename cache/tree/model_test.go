package tree

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"sync"
	"syscall"
	"testing"
	"time"
)

func TestRandomOperationsMatchAPlainFolder(t *testing.T) {
	for seed := range seeds(6) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			s, w := newStore(t, Options{MaxSize: MinSize, Memory: MinMemory}), newWorkload(t, seed, 3*mib)
			idle := s.ledger.Taken()
			for step := range 700 {
				op := w.next()
				w.agree(t, op, op.onTree(s.Tree))
				switch w.IntN(60) {
				case 0:
					s.reopen()
				case 1:
					s.crash()
				case 2:
					must(t, s.Reclaim())
				}
				if step%50 == 49 {
					got, err := s.snapshot()
					must(t, err)
					if want := w.snapshot(t); got != want {
						t.Fatalf("after step %d the tree holds\n%s\nwant\n%s", step, got, want)
					}
					s.check()
				}
			}
			must(t, s.removeAll(Root))
			must(t, s.Reclaim())
			if leaked := s.ledger.Taken() - idle; leaked > 64*kib || leaked < -64*kib {
				t.Errorf("with everything deleted, the ledger is off by %d bytes", leaked)
			}
		})
	}
}

func (t *Tree) removeAll(folder Ino) error {
	entries, err := t.entries(folder)
	for _, e := range entries {
		if e.Type != syscall.S_IFDIR {
			err = errors.Join(err, t.Unlink(folder, e.Name))
		} else if e.Ino >= FirstIno {
			err = errors.Join(err, t.removeAll(e.Ino), t.Rmdir(folder, e.Name))
		}
	}
	return err
}

// churn writes, cuts and reads one open file at random, mostly without flushing, against a slice.
func churn(s *store, name string, seed uint64, span int64, steps int) error {
	random := rand.New(rand.NewPCG(seed, 1))
	f, err := s.create(name)
	if err != nil {
		return err
	}
	var want []byte
	resize := func(size int64) {
		want = append(want[:min(size, int64(len(want)))], make([]byte, max(0, size-int64(len(want))))...)
	}
	for step := 0; step < steps && err == nil; step++ {
		offset := random.Int64N(span)
		length := min(1+random.Int64N([]int64{10, 5 * kib, 5 * kib, 60 * kib, span}[random.IntN(5)]), span-offset)
		switch choice := random.IntN(100); {
		case choice < 2:
			offset *= random.Int64N(2)
			_, err = s.SetAttr(f.shared.ino, Change{Size: &offset})
			resize(offset)
		case choice < 4:
			err = f.PunchHole(offset, length)
			clear(want[min(offset, int64(len(want))):min(offset+length, int64(len(want)))])
		case choice < 25:
			err = f.Flush()
		case choice < 75:
			data := noise(random.Uint64(), int(length))
			_, err = f.WriteAt(data, offset)
			resize(max(int64(len(want)), offset+length))
			copy(want[offset:], data)
		default:
			got := bytes.Repeat([]byte{0xff}, int(length))
			n, readErr := f.ReadAt(got, offset)
			if readErr != nil && !errors.Is(readErr, io.EOF) {
				return readErr
			}
			if !bytes.Equal(got[:n], want[min(offset, int64(len(want))):min(offset+length, int64(len(want)))]) {
				return fmt.Errorf("step %d: %s reads wrong at %d", step, name, offset)
			}
		}
	}
	if err = errors.Join(err, f.Close()); err != nil {
		return err
	}
	got, err := s.get(name)
	if err == nil && !bytes.Equal(got, want) {
		err = fmt.Errorf("%s ends up wrong", name)
	}
	return err
}

func TestWritersAndReadersBesideCompaction(t *testing.T) {
	t.Parallel()
	s := newStore(t, Options{MaxSize: 24 * mib, Memory: MinMemory})
	var writers, reclaimer sync.WaitGroup
	done := make(chan struct{})
	reclaimer.Go(func() {
		for {
			select {
			case <-done:
				return
			case <-time.After(5 * time.Millisecond):
				if err := s.Reclaim(); err != nil {
					t.Error(err)
				}
			}
		}
	})
	for seed := range uint64(4) {
		writers.Go(func() {
			if err := churn(s, fmt.Sprint("file", seed), seed, 2*mib+100*kib, 200*int(seeds(5))); err != nil {
				t.Error(err)
			}
		})
	}
	writers.Wait()
	close(done)
	reclaimer.Wait()
}
