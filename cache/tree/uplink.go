package tree

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/larderfs/larder/cache/internal/pack"
)

// uplink is what is known of the remote, and of the sending to it.
type uplink struct {
	// turn is held for a round, and by whatever must not run beside one.
	turn chan struct{}
	// wish asks for a round now.
	wish chan struct{}
	// waiting counts the writers that wait for room.
	waiting atomic.Int64
	// sent counts the bytes uploaded since the tree was opened.
	sent atomic.Int64
	// packsAtCut is how many packs had been begun at the last cut.
	packsAtCut atomic.Uint64

	mu sync.Mutex
	// failure is why the remote is offline, or nil.
	failure      error
	offlineSince time.Time
	// verified says that the remote was seen to be ours and whole since it was last offline.
	verified bool
	// done is the last generation that is wholly on the remote.
	done uint64
	// sending holds the packs that the round under way needs.
	sending map[pack.ID]bool
	// changed closes when a round has freed room or ended, or the remote has failed.
	changed chan struct{}
}

func newUplink() *uplink {
	return &uplink{turn: make(chan struct{}, 1), wish: make(chan struct{}, 1), changed: make(chan struct{})}
}

func (u *uplink) update(change func()) {
	u.mu.Lock()
	defer u.mu.Unlock()
	change()
	close(u.changed)
	u.changed = make(chan struct{})
}

// uplinkState is a copy of an uplink's fields.
type uplinkState struct {
	failure      error
	offlineSince time.Time
	verified     bool
	done         uint64
	changed      <-chan struct{}
}

func (u *uplink) state() uplinkState {
	u.mu.Lock()
	defer u.mu.Unlock()
	return uplinkState{u.failure, u.offlineSince, u.verified, u.done, u.changed}
}

func (u *uplink) isSending(id pack.ID) bool {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.sending[id]
}

// setOnline notes the outcome of asking the remote, which began at a time.
func (t *Tree) setOnline(failure error, asked time.Time) {
	if t.ctx.Err() != nil {
		return
	}
	u, was := t.uplink, false
	u.update(func() {
		if was = u.failure == nil; was {
			u.offlineSince = asked
		}
		if u.failure, u.verified = failure, failure == nil; failure == nil {
			u.offlineSince = time.Time{}
		}
	})
	if t.report(failure); !was && failure == nil {
		t.log.Info("the remote is back")
	}
}

// isFinal says whether a failure of the remote will not pass by itself.
func isFinal(err error) bool {
	return errors.Is(err, ErrOtherStore) || errors.Is(err, ErrRolledBack) || errors.Is(err, ErrOvertaken) || errors.Is(err, ErrNewerFormat)
}
