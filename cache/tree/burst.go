package tree

import (
	"sync"
	"time"
)

const (
	// Data is in a burst while each burstStep of it comes within burstGap: at 80 MiB/s or more.
	burstStep = 8 << 20
	burstGap  = 100 * time.Millisecond
	// Uploads yield to one burst for no longer than this.
	maxYield = 2 * time.Second
)

// burst notices data that arrives so fast that uploading beside it would take
// cores from its writers. The zero value is ready.
type burst struct {
	mu    sync.Mutex
	bytes int64
	// began is when its first bytes came, and stepped when it last completed a step.
	began, stepped time.Time
}

func (b *burst) add(bytes int64, now time.Time) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if now.Sub(b.stepped) > burstGap {
		b.bytes, b.began, b.stepped = 0, now, now
	}
	if (b.bytes+bytes)/burstStep > b.bytes/burstStep {
		b.stepped = now
	}
	b.bytes += bytes
}

func (b *burst) end() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.began = time.Time{}
}

// holdsUploads says whether a burst is under way, young, and smaller than a limit.
func (b *burst) holdsUploads(limit int64, now time.Time) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.bytes >= burstStep && b.bytes < limit && now.Sub(b.stepped) <= burstGap && now.Sub(b.began) < maxYield
}

// yieldToWriters delays a round that nobody waits for.
func (t *Tree) yieldToWriters() {
	u := t.uplink
	for t.ctx.Err() == nil && u.waiting.Load() == 0 && u.burst.holdsUploads(t.plan.Capacity()/4, time.Now()) {
		time.Sleep(burstGap / 10)
	}
}
