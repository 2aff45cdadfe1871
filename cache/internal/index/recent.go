package index

import "sync"

const (
	recentRecords   = 2048
	recentValueSize = 256
)

// recent holds what was last read from the file, absences too, so that a run of
// requests about one inode opens its record once. The zero value is ready.
//
// While a fold changes the file, the frozen layer hides all that it changes.
// So it is enough to clear this when that layer goes.
type recent struct {
	mu         sync.Mutex
	young, old map[string][]byte
}

func (r *recent) get(key string) (value []byte, known bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if value, known = r.young[key]; !known {
		value, known = r.old[key]
	}
	return value, known
}

func (r *recent) put(key string, value []byte) {
	if len(value) > recentValueSize {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.young) >= recentRecords {
		clear(r.old)
		r.young, r.old = r.old, r.young
	}
	if r.young == nil {
		r.young = map[string][]byte{}
	}
	r.young[key] = value
}

func (r *recent) clear() {
	r.mu.Lock()
	defer r.mu.Unlock()
	clear(r.young)
	clear(r.old)
}
