package remote

import (
	"context"
	"sync"
)

// workers bounds the goroutines that do file I/O. On a hung NAS each is a
// thread that cannot be interrupted, and retries would pile them up without end.
type workers chan struct{}

// detach runs work that may block for ever, and abandons it when the context ends.
func detach[T any](ctx context.Context, w workers, work func() (T, error)) (T, error) {
	type outcome struct {
		value T
		err   error
	}
	var none T
	select {
	case w <- struct{}{}:
	case <-ctx.Done():
		return none, ctx.Err()
	}
	done := make(chan outcome, 1)
	go func() {
		defer func() { <-w }()
		value, err := work()
		done <- outcome{value, err}
	}()
	select {
	case o := <-done:
		return o.value, o.err
	case <-ctx.Done():
		return none, ctx.Err()
	}
}

// loan is a caller's buffer, lent to work that may outlive the call. Once it
// has ended, copying fails.
type loan struct {
	size int

	mu    sync.Mutex
	data  []byte
	ended bool
}

func lend(data []byte) *loan { return &loan{size: len(data), data: data} }

func (l *loan) end() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.data, l.ended = nil, true
}

func (l *loan) copyOut(dst []byte, offset int) error {
	return l.use(func(data []byte) { copy(dst, data[offset:]) })
}

func (l *loan) copyIn(src []byte, offset int) error {
	return l.use(func(data []byte) { copy(data[offset:], src) })
}

func (l *loan) use(f func(data []byte)) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.ended {
		return context.Canceled
	}
	f(l.data)
	return nil
}

// piece is the buffer between a loan and a system call, and the unit of progress on a folder.
type piece [128 << 10]byte

var pieces = sync.Pool{New: func() any { return new(piece) }}
