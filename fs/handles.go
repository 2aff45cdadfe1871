package fs

import "sync"

// handles numbers what the kernel has open. The zero value is ready.
type handles[T any] struct {
	mu   sync.RWMutex
	last uint64
	open map[uint64]T
}

func (h *handles[T]) add(value T) uint64 {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.open == nil {
		h.open = map[uint64]T{}
	}
	h.last++
	h.open[h.last] = value
	return h.last
}

func (h *handles[T]) get(number uint64) T {
	h.mu.RLock()
	defer h.mu.RUnlock()
	return h.open[number]
}

func (h *handles[T]) remove(number uint64) T {
	h.mu.Lock()
	defer h.mu.Unlock()
	value := h.open[number]
	delete(h.open, number)
	return value
}

func (h *handles[T]) each(visit func(T)) {
	h.mu.RLock()
	defer h.mu.RUnlock()
	for _, value := range h.open {
		visit(value)
	}
}
