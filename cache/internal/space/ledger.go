// Package space keeps the cache folder within its limit. Whatever is about to
// write takes its worst case from the [Ledger] first.
package space

import "sync"

// Priority says how close to the limit a request may go. Each leaves a margin
// for those after it, so a full cache can still finish writes and delete.
type Priority int

const (
	// Growth is new data and new names.
	Growth Priority = iota
	// Promised finishes what was already accepted, or changes what exists.
	Promised
	// Upkeep frees room: deleting and compacting.
	Upkeep
)

// Ledger counts the bytes that are on disk or set aside.
type Ledger struct {
	mu       sync.Mutex
	taken    int64
	ceilings [Upkeep + 1]int64
}

// NewLedger starts a ledger with nothing taken but the plan's fixed costs.
func NewLedger(p Plan) *Ledger {
	l := &Ledger{taken: p.fixed()}
	l.SetLimit(p, p.Limit)
	return l
}

// SetLimit applies the plan's margins below another limit.
func (l *Ledger) SetLimit(p Plan, limit int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for priority := range l.ceilings {
		l.ceilings[priority] = limit - p.Margin(Priority(priority))
	}
}

// Take sets n bytes aside if they fit.
func (l *Ledger) Take(n int64, p Priority) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if n > 0 && n > l.ceilings[p]-l.taken {
		return false
	}
	l.taken += n
	return true
}

// Add counts bytes without asking: an earlier Take covers them, or n is negative.
func (l *Ledger) Add(n int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.taken += n
}

// Free is what Take would grant. It is negative when the margin is in use.
func (l *Ledger) Free(p Priority) int64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.ceilings[p] - l.taken
}

// Taken is all that is counted.
func (l *Ledger) Taken() int64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.taken
}
