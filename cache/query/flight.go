package query

import (
	"context"
	"sync"
	"sync/atomic"
)

// tasks is the work that outlives the request that started it.
type tasks struct {
	ctx    context.Context
	cancel context.CancelFunc
	// mu keeps a start from running beside the wait for all.
	mu      sync.RWMutex
	running sync.WaitGroup
}

func newTasks() *tasks {
	t := &tasks{}
	t.ctx, t.cancel = context.WithCancel(context.Background())
	return t
}

func (t *tasks) start(work func(context.Context)) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if t.ctx.Err() != nil {
		go work(t.ctx) // it fails at once, and tells those who wait
		return
	}
	t.running.Go(func() { work(t.ctx) })
}

func (t *tasks) stop() {
	t.mu.Lock()
	t.cancel()
	t.mu.Unlock()
	t.running.Wait()
}

// flights holds the runs that can still be joined. The zero value is ready.
type flights struct {
	mu    sync.Mutex
	byKey map[string]*flight
}

// flight is a run and its users. When the last has left, the run is stopped and its result freed.
type flight struct {
	key    string
	cancel context.CancelFunc
	done   chan struct{}
	// streamTaken is set by the one user who can read a streamed result.
	streamTaken atomic.Bool

	users int  // under flights.mu
	run   *run // likewise, until done
}

// share is one user's hold on a run that has ended. It must be closed.
type share struct {
	*run
	leave func()
}

func (s *share) Close() error {
	s.leave()
	return nil
}

// share joins the run with this key, or starts it. The empty key is never joined.
func (fs *flights) share(ctx context.Context, t *tasks, key string, do func(context.Context) *run) (*share, error) {
	f := fs.join(t, key, do)
	select {
	case <-ctx.Done():
		fs.leave(f)
		return nil, ctx.Err()
	case <-f.done:
	}
	if f.run.stream != nil && f.streamTaken.Swap(true) {
		fs.leave(f)
		return fs.share(ctx, t, "", do)
	}
	return &share{f.run, sync.OnceFunc(func() { fs.leave(f) })}, nil
}

func (fs *flights) join(t *tasks, key string, do func(context.Context) *run) *flight {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	f := fs.byKey[key]
	if f == nil {
		ctx, cancel := context.WithCancel(t.ctx)
		f = &flight{key: key, cancel: cancel, done: make(chan struct{})}
		if fs.byKey == nil {
			fs.byKey = map[string]*flight{}
		}
		if key != "" {
			fs.byKey[key] = f
		}
		t.start(func(context.Context) { fs.land(f, do(ctx)) })
	}
	f.users++
	return f
}

func (fs *flights) land(f *flight, r *run) {
	fs.mu.Lock()
	fs.unlist(f)
	f.run = r
	abandoned := f.users == 0
	fs.mu.Unlock()
	if close(f.done); abandoned {
		r.free()
	}
}

func (fs *flights) leave(f *flight) {
	fs.mu.Lock()
	f.users--
	last, r := f.users == 0, f.run
	if last {
		fs.unlist(f)
	}
	fs.mu.Unlock()
	if !last {
		return
	}
	if f.cancel(); r != nil {
		r.free()
	}
}

func (fs *flights) unlist(f *flight) {
	if fs.byKey[f.key] == f {
		delete(fs.byKey, f.key)
	}
}
