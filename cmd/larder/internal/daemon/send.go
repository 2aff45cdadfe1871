package daemon

import (
	"context"
	"time"

	"github.com/larderfs/larder/cache/tree"
	"github.com/larderfs/larder/cmd/larder/internal/control"
)

const (
	sendPollInterval = 200 * time.Millisecond
	forever          = time.Duration(1<<63 - 1)
)

// sender waits for the store's sending on behalf of one command, maybe more than once.
type sender struct {
	tree *tree.Tree
	// patience is how long nothing may have gone through before being offline ends the wait.
	patience time.Duration
	report   func(control.Progress)

	sentAtStart, sent int64
	lastMoved         time.Time
}

// newSender takes nil for report if nobody watches.
func (d *daemon) newSender(patience time.Duration, report func(control.Progress)) *sender {
	sent := d.store.Tree().Status().Sent
	return &sender{tree: d.store.Tree(), patience: patience, report: report, sentAtStart: sent, sent: sent, lastMoved: time.Now()}
}

// send returns once all so far is on the remote, or when it gives up.
func (s *sender) send(ctx context.Context, send func(context.Context) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	done := make(chan error, 1)
	go func() { done <- send(ctx) }()
	for {
		if !s.look() {
			cancel()
			return <-done
		}
		select {
		case err := <-done:
			return err
		case <-time.After(sendPollInterval):
		}
	}
}

// drain is send for callers that then look at what is left. With nothing unsent it does not wait.
func (s *sender) drain(ctx context.Context) {
	if ctx.Err() == nil && s.tree.Status().Unsent > 0 {
		_ = s.send(ctx, s.tree.Send) // the backlog tells why
	}
}

// look reports progress, and says whether to go on waiting.
func (s *sender) look() bool {
	status := s.tree.Status()
	if status.Sent != s.sent {
		s.sent, s.lastMoved = status.Sent, time.Now()
	}
	if done := s.sent - s.sentAtStart; s.report != nil {
		s.report(control.Progress{Done: done, Total: done + status.Unsent, Offline: status.Offline != nil})
	}
	return status.Offline == nil || time.Since(s.lastMoved) < s.patience
}

// backlog is nil if nothing is unsent.
func (d *daemon) backlog() *control.Backlog {
	status := d.store.Tree().Status()
	backlog := &control.Backlog{Bytes: status.Unsent}
	switch {
	case status.Unsent == 0:
		return nil
	case d.job.Settings.ReadOnly:
		backlog.Why = "a read-only mount sends nothing"
	case status.Stopped:
		backlog.Why = "sending has stopped: " + d.advise(status.Offline).Error()
	case status.Offline != nil:
		backlog.Why = "offline: " + status.Offline.Error()
	}
	return backlog
}
