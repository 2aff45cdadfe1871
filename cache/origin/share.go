package origin

import (
	"context"
	"sync"
	"time"
)

// flight is a question to the source, whose answer all who ask meanwhile share.
type flight[T any] struct {
	start time.Time
	done  chan struct{}
	value T
	err   error
}

// flights holds those under way, by path. The zero value is ready.
type flights[T any] struct {
	mu     sync.Mutex
	byPath map[string]*flight[T]
}

// join starts a flight, unless one is under way whose answer will be new enough.
func (fs *flights[T]) join(s *Source, path string, notBefore time.Time, work func() (T, error)) *flight[T] {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if f := fs.byPath[path]; f != nil && !f.start.Before(notBefore) {
		return f
	}
	f := &flight[T]{start: time.Now(), done: make(chan struct{})}
	started := s.background(func() {
		defer close(f.done)
		f.value, f.err = work()
		fs.mu.Lock()
		defer fs.mu.Unlock()
		if fs.byPath[path] == f {
			delete(fs.byPath, path)
		}
	})
	if !started {
		f.err = context.Canceled
		close(f.done)
		return f
	}
	if fs.byPath == nil {
		fs.byPath = map[string]*flight[T]{}
	}
	fs.byPath[path] = f
	return f
}

// locks is a lock for each path, whose waits can be given up. The zero value is ready.
type locks struct{ held sync.Map }

func (l *locks) lock(ctx context.Context, path string) (unlock func(), err error) {
	for released := make(chan struct{}); ; {
		other, taken := l.held.LoadOrStore(path, released)
		if !taken {
			return func() {
				l.held.Delete(path)
				close(released)
			}, nil
		}
		select {
		case <-other.(chan struct{}):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (l *locks) isHeld(path string) bool {
	_, held := l.held.Load(path)
	return held
}

// counts holds a number for each key. The zero value is ready.
type counts struct {
	mu    sync.Mutex
	byKey map[string]int
}

// add returns the sum.
func (c *counts) add(key string, n int) int {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.byKey == nil {
		c.byKey = map[string]int{}
	}
	if c.byKey[key] += n; c.byKey[key] == 0 {
		delete(c.byKey, key)
	}
	return c.byKey[key]
}
