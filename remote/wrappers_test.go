package remote

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larderfs/larder/internal/hint"
)

var errFlaky = errors.New("connection reset")

// scripted is a backend whose get and put do what a test says.
type scripted struct {
	backend
	answer func(context.Context) error
	tries  atomic.Int64
}

func (s *scripted) get(ctx context.Context, _ string) ([]byte, error) {
	s.tries.Add(1)
	return nil, s.answer(ctx)
}

func (s *scripted) put(ctx context.Context, _ string, data []byte) error {
	s.tries.Add(1)
	for len(data) > 0 {
		n, err := meterOf(ctx).admit(ctx, len(data))
		if err != nil {
			return err
		}
		data = data[n:]
	}
	return s.answer(ctx)
}

func script(o Options, answer func(context.Context) error) (*client, *scripted) {
	s := &scripted{answer: answer}
	return newClient(s, o), s
}

func always(err error) func(context.Context) error { return func(context.Context) error { return err } }

func hang(ctx context.Context) error {
	<-ctx.Done()
	return ctx.Err()
}

// trickle shows progress every five seconds, for a minute.
func trickle(ctx context.Context) error {
	for range 12 {
		if err := sleep(ctx, 5*time.Second); err != nil {
			return err
		}
		meterOf(ctx).received()
	}
	return nil
}

func TestFlakyRemoteFailsNoCall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		random := rand.New(rand.NewPCG(1, 2))
		store, _ := script(Options{}, func(context.Context) error {
			if random.Float64() < 0.3 {
				return errFlaky
			}
			return nil
		})
		for range 5000 {
			if err := store.Put(t.Context(), "a", nil); err != nil {
				t.Fatal(err)
			}
		}
	})
}

func TestFinalAnswersAndOnceAreNotRetried(t *testing.T) {
	for want, ctx := range map[error]context.Context{
		ErrNotFound: t.Context(), ErrExists: t.Context(), ErrNoPlace: t.Context(), ErrDenied: t.Context(),
		errFlaky: hint.Once(t.Context()),
	} {
		store, s := script(Options{}, always(want))
		if err := store.Put(ctx, "a", nil); !errors.Is(err, want) || s.tries.Load() != 1 {
			t.Errorf("%v after %d tries; want %v after one", err, s.tries.Load(), want)
		}
	}
}

func TestEveryCallOnABrokenRemoteEndsIn8Seconds(t *testing.T) {
	for name, answer := range map[string]func(context.Context) error{
		"dead": always(errFlaky),
		"hung": hang,
		"slow to fail": func(ctx context.Context) error {
			return errors.Join(errFlaky, sleep(ctx, 3*time.Second))
		},
	} {
		synctest.Test(t, func(t *testing.T) {
			store, _ := script(Options{}, answer)
			var calls sync.WaitGroup
			for range 200 {
				calls.Go(func() {
					start := time.Now()
					if err := store.Put(t.Context(), "a", []byte("data")); err == nil || time.Since(start) > 8*time.Second {
						t.Errorf("%s: %v after %v", name, err, time.Since(start))
					}
				})
				time.Sleep(100 * time.Millisecond)
			}
			calls.Wait()
		})
	}
}

func TestSlowRemoteIsWaitedForWithinTheLimits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, s := script(Options{}, trickle)
		var calls sync.WaitGroup
		for range 100 {
			calls.Go(func() {
				if _, err := store.Get(t.Context(), "a"); err != nil {
					t.Error(err)
				}
			})
			calls.Go(func() {
				if err := store.Put(t.Context(), "a", nil); err != nil {
					t.Error(err)
				}
			})
		}
		synctest.Wait()
		if running := s.tries.Load(); running != maxReads+maxWrites {
			t.Errorf("%d requests run at once, want %d", running, maxReads+maxWrites)
		}
		calls.Wait()
	})
}

func TestContextEndsAWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, _ := script(Options{}, hang)
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		start := time.Now()
		if err := store.Put(ctx, "a", nil); !errors.Is(err, context.DeadlineExceeded) || time.Since(start) != time.Second {
			t.Errorf("%v after %v", err, time.Since(start))
		}
	})
}

func TestLongRetryAfterHoldsBackLaterCalls(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, s := script(Options{}, always(busyError{errFlaky, time.Minute}))
		start := time.Now()
		for range 3 {
			if err := store.Put(t.Context(), "a", nil); err == nil || s.tries.Load() != 1 {
				t.Fatalf("%v after %d requests; want a failure after one", err, s.tries.Load())
			}
		}
		s.answer = always(nil)
		time.Sleep(55 * time.Second)
		if err := store.Put(t.Context(), "a", nil); err != nil || time.Since(start) != time.Minute {
			t.Errorf("%v after %v; want success after a minute", err, time.Since(start))
		}
	})
}

func TestUploadLimitIsSharedAndIsNoStall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, _ := script(Options{UploadLimit: 1000}, always(nil))
		start := time.Now()
		var calls sync.WaitGroup
		for range 40 {
			calls.Go(func() {
				if err := store.Put(t.Context(), "a", make([]byte, 10_000)); err != nil {
					t.Error(err)
				}
			})
		}
		calls.Wait()
		if took := time.Since(start); took.Round(time.Second) != 400*time.Second {
			t.Errorf("400 kB at 1 kB/s took %v", took)
		}
	})
}
