package origin

import (
	"container/list"
	"sync"
)

// entryOverhead is about what an entry costs beside its key and its value's own bytes.
const entryOverhead = 200

// lru is a map that is bounded in bytes. It always keeps its newest entry.
type lru[V any] struct {
	mu          sync.Mutex
	limit, used int64
	byKey       map[string]*list.Element
	order       list.List
}

type lruEntry[V any] struct {
	key   string
	value V
	size  int64
}

func newLRU[V any](limit int64) *lru[V] {
	return &lru[V]{limit: limit, byKey: map[string]*list.Element{}}
}

func (l *lru[V]) get(key string) (value V, found bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	e := l.byKey[key]
	if e == nil {
		return value, false
	}
	l.order.MoveToFront(e)
	return e.Value.(lruEntry[V]).value, true
}

func (l *lru[V]) put(key string, value V, bytes int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.drop(l.byKey[key])
	entry := lruEntry[V]{key, value, int64(len(key) + bytes + entryOverhead)}
	for l.used += entry.size; l.used > l.limit && l.order.Len() > 0; {
		l.drop(l.order.Back())
	}
	l.byKey[key] = l.order.PushFront(entry)
}

func (l *lru[V]) delete(key string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.drop(l.byKey[key])
}

func (l *lru[V]) drop(e *list.Element) {
	if e != nil {
		entry := l.order.Remove(e).(lruEntry[V])
		l.used -= entry.size
		delete(l.byKey, entry.key)
	}
}
