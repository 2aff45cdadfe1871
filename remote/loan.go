package remote

import (
	"context"
	"sync"
)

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
