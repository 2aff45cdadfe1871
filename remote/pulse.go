package remote

import (
	"fmt"
	"sync"
	"time"
)

// patience is how long a call goes on with no sign of life from the remote.
const patience = 7 * time.Second

var errStalled = fmt.Errorf("the remote has not answered for %v", patience)

// pulse is the time of the last sign of life. A call keeps one over all its
// tries and waits, so that their time-outs do not add up.
type pulse struct {
	mu sync.Mutex
	at time.Time
}

func newPulse() *pulse { return &pulse{at: time.Now()} }

func (p *pulse) beat(at time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.at = later(p.at, at)
}

func (p *pulse) last() time.Time {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.at
}

func (p *pulse) deadline() time.Time { return p.last().Add(patience) }

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
