package tier

import (
	"sync"

	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/crypto"
)

// What a frame costs besides its bytes: its node and its place in the map.
const nodeOverhead = 160

type frameKey struct {
	chunk crypto.Sum
	frame int
}

type node struct {
	key        frameKey
	plain      []byte
	newer, old *node
}

// memory holds opened frames, and drops the least recently used beyond its limit in bytes.
type memory struct {
	limit int64

	mu    sync.Mutex
	used  int64
	nodes map[frameKey]*node
	ring  node // ring.old is the newest, ring.newer the oldest
}

func newMemory(limit int64) *memory {
	m := &memory{limit: limit, nodes: map[frameKey]*node{}}
	m.ring.newer, m.ring.old = &m.ring, &m.ring
	return m
}

// read copies a frame's bytes from offset on into dst, if the frame is held.
func (m *memory) read(key frameKey, offset int, dst []byte) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	n := m.nodes[key]
	if n == nil {
		return false
	}
	copy(dst, n.plain[offset:])
	n.unlink()
	m.pushNewest(n)
	return true
}

func (m *memory) has(key frameKey) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.nodes[key] != nil
}

// add keeps a copy of plain.
func (m *memory) add(key frameKey, plain []byte) {
	cost := int64(len(plain) + nodeOverhead)
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.nodes[key] != nil || cost > m.limit {
		return
	}
	var n *node
	for m.used+cost > m.limit {
		n = m.ring.newer
		m.remove(n)
	}
	if n == nil || len(n.plain) != len(plain) { // else a long scan reuses what it evicts
		n = &node{plain: make([]byte, len(plain))}
	}
	n.key = key
	copy(n.plain, plain)
	m.nodes[key] = n
	m.used += cost
	m.pushNewest(n)
}

func (m *memory) drop(chunk crypto.Sum, length int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for frame := range pack.FrameCount(length) {
		if n := m.nodes[frameKey{chunk, frame}]; n != nil {
			m.remove(n)
		}
	}
}

func (m *memory) remove(n *node) {
	n.unlink()
	delete(m.nodes, n.key)
	m.used -= int64(len(n.plain) + nodeOverhead)
}

func (m *memory) pushNewest(n *node) {
	n.old, n.newer = m.ring.old, &m.ring
	n.old.newer, m.ring.old = n, n
}

func (n *node) unlink() { n.old.newer, n.newer.old = n.newer, n.old }
