package tree

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/internal/hint"
)

// uplink is what is known of the remote, and of the sending to it.
type uplink struct {
	// turn is held for a round, and by whatever must not run beside one.
	turn chan struct{}
	// wish asks for a round now.
	wish chan struct{}
	// waiting counts the writers that wait for room.
	waiting atomic.Int64
	// stalled counts the reads that wait for commits to be read.
	stalled atomic.Int64
	// sent counts the bytes uploaded since the tree was opened.
	sent atomic.Int64
	// packsAtCut is how many packs had been begun at the last cut.
	packsAtCut atomic.Uint64
	burst      burst

	// These belong to whoever has the turn. createsOnly says that the remote has passed the probe.
	holds       holding
	crowd       crowd
	polls       int
	createsOnly bool

	mu sync.Mutex
	// failure is why the remote is offline, or nil.
	failure      error
	offlineSince time.Time
	// verified says that the remote was seen to be ours and whole since it was last offline.
	verified bool
	// refusesWrites says that a round failed, so that only a write shows the remote to be back.
	refusesWrites bool
	// lacksOurs says that the remote may not have what this store sent, so that nothing is clean.
	lacksOurs bool
	// leaving holds how much of each pack that is being uploaded has left.
	leaving map[pack.ID]int64
	// looked is when the remote was last asked for new commits.
	looked time.Time
	// holders are the files that the last commit holds packs for, and looseHolds says that others are held too.
	holders    []Ino
	looseHolds bool
	// sending holds the packs that the round under way needs.
	sending map[pack.ID]bool
	// changed closes when a round has freed room or ended, or the remote has failed.
	changed chan struct{}
}

func newUplink() *uplink {
	return &uplink{
		holds: holding{files: map[Ino]*fileHold{}, loose: packSet{}}, crowd: crowd{rivals: map[uint64]time.Time{}},
		turn: make(chan struct{}, 1), wish: make(chan struct{}, 1), changed: make(chan struct{}), leaving: map[pack.ID]int64{},
	}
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
	failure                            error
	offlineSince                       time.Time
	verified, refusesWrites, lacksOurs bool
	sent, leaving                      int64
	looked                             time.Time
	holders                            []Ino
	looseHolds                         bool
	sending                            packSet
	changed                            <-chan struct{}
}

func (u *uplink) state() uplinkState {
	u.mu.Lock()
	defer u.mu.Unlock()
	state := uplinkState{
		u.failure, u.offlineSince, u.verified, u.refusesWrites, u.lacksOurs, u.sent.Load(), 0, u.looked, u.holders, u.looseHolds, u.sending, u.changed,
	}
	for _, bytes := range u.leaving {
		state.leaving += bytes
	}
	return state
}

// track follows the upload of a pack with this many live bytes, until the returned function is called.
func (u *uplink) track(ctx context.Context, id pack.ID, live int64) (context.Context, func()) {
	locked := func(change func()) {
		u.mu.Lock()
		defer u.mu.Unlock()
		change()
	}
	locked(func() { u.leaving[id] = 0 })
	ctx = hint.WithProgress(ctx, func(sent int64) {
		locked(func() {
			if _, underWay := u.leaving[id]; underWay {
				u.leaving[id] = min(sent, live)
			}
		})
	})
	return ctx, func() { locked(func() { delete(u.leaving, id) }) }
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
			u.offlineSince, u.refusesWrites, u.lacksOurs = time.Time{}, false, false
		}
		u.lacksOurs = u.lacksOurs || errors.Is(failure, ErrRolledBack) || errors.Is(failure, ErrOtherStore)
	})
	if t.report(failure); !was && failure == nil {
		t.log.Info("the remote is back")
	}
}

// noteWrite is told that the remote has taken a write.
func (t *Tree) noteWrite() {
	if t.uplink.state().refusesWrites {
		t.setOnline(nil, time.Now())
	}
}

// isFinal says whether a failure of the remote will not pass by itself.
func isFinal(err error) bool {
	return errors.Is(err, ErrOtherStore) || errors.Is(err, ErrRolledBack) || errors.Is(err, ErrNoCreateOnly) || errors.Is(err, ErrNewerFormat)
}
