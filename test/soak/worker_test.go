package soak

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	h "github.com/larderfs/larder/test/internal/harness"
)

// A job is one kind of work. Wrong content is an error that no fault excuses.
type job interface {
	step(place) error
	// check verifies all that the job knows, while the world is calm and nothing else runs.
	check(place) error
}

// place is where a job works, and its own dice.
type place struct {
	*h.Mount
	*rand.Rand
}

func (p place) noise(size int) []byte { return h.Random(fmt.Sprint(p.Uint64()), size) }

var errCommand = errors.New("the command failed")

func (p place) run(args ...string) error {
	if output, err := p.Command(p.Binary, args...).CombinedOutput(); err != nil {
		return fmt.Errorf("%w: %q: %s", errCommand, args, output)
	}
	return nil
}

// isOutage knows the errors that a dead daemon or an absent server may cause. ENOENT is not among them.
func isOutage(err error) bool {
	return slices.ContainsFunc([]error{unix.EIO, unix.ENOSPC, unix.ENOTCONN, unix.ECONNABORTED, errCommand},
		func(kind error) bool { return errors.Is(err, kind) })
}

type worker struct {
	name          string
	job           job
	place         place
	done, excused int
}

func (w *worker) settle(t testing.TB) {
	t.Helper()
	err := w.job.check(w.place)
	for end := time.Now().Add(h.Patience); (isOutage(err) || errors.Is(err, errUnfinished)) && time.Now().Before(end); {
		time.Sleep(200 * time.Millisecond)
		err = w.job.check(w.place)
	}
	if err != nil {
		t.Errorf("checking %s: %v; the last error in status: %s", w.name, err, w.place.Status().LastError)
	}
}

// shift is all workers at work.
type shift struct {
	// rough excuses outages.
	rough, over atomic.Bool
	running     sync.WaitGroup
	failures    chan error
}

func startShift(workers []*worker, rough bool) *shift {
	s := &shift{failures: make(chan error, len(workers))}
	s.rough.Store(rough)
	for _, w := range workers {
		s.running.Go(func() { s.failures <- s.work(w) })
	}
	return s
}

func (s *shift) work(w *worker) error {
	for ; !s.over.Load(); time.Sleep(5 * time.Millisecond) {
		switch err := w.job.step(w.place); {
		case err == nil:
			w.done++
		case errors.Is(err, errUnfinished):
		case isOutage(err) && s.rough.Load():
			w.excused++
			time.Sleep(100 * time.Millisecond)
		default:
			return fmt.Errorf("%s: %w", w.name, err)
		}
	}
	return nil
}

// end may be called twice.
func (s *shift) end(t testing.TB) {
	t.Helper()
	s.over.Store(true)
	ended := make(chan struct{})
	go func() {
		s.running.Wait()
		close(ended)
	}()
	select {
	case <-ended:
	case <-time.After(h.Patience):
		t.Fatal("a call hangs in the mount")
	}
	for len(s.failures) > 0 {
		if err := <-s.failures; err != nil {
			t.Error(err)
		}
	}
}

// errUnfinished means that a job waits for work that the daemon does by itself.
var errUnfinished = errors.New("it is not finished")

func compare(what string, got, want []byte) error {
	same := 0
	for same < min(len(got), len(want)) && got[same] == want[same] {
		same++
	}
	if same != len(got) || same != len(want) {
		return fmt.Errorf("WRONG CONTENT in %s: got %d bytes, want %d; they differ from byte %d", what, len(got), len(want), same)
	}
	return nil
}
