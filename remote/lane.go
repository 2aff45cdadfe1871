package remote

import (
	"context"
	"time"
)

// Reads and writes have a lane each, so that a backlog of uploads never holds up a reader.
const (
	maxReads  = 32
	maxWrites = 16
)

// lane limits how many requests run at once.
type lane struct {
	slots chan struct{}
	pulse *pulse // of all its requests together
}

func newLane(width int) *lane {
	return &lane{slots: make(chan struct{}, width), pulse: newPulse()}
}

// run waits for a slot for as long as the requests ahead show signs of life.
func (l *lane) run(ctx context.Context, call *pulse, try func() error) error {
	if err := l.enter(ctx, call); err != nil {
		return err
	}
	defer func() { <-l.slots }()
	err := try()
	if isFinal(err) {
		l.pulse.beat(time.Now())
	}
	return err
}

func (l *lane) enter(ctx context.Context, call *pulse) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	select {
	case l.slots <- struct{}{}:
		return nil
	default:
	}
	for time.Now().Before(call.deadline()) {
		select {
		case l.slots <- struct{}{}:
			call.beat(l.pulse.last())
			return nil
		case <-time.After(time.Until(call.deadline())):
			call.beat(l.pulse.last())
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return errStalled
}
