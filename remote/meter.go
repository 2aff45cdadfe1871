package remote

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/larderfs/larder/internal/hint"
)

const (
	// minTry is what a try gets even when its call's patience is nearly spent.
	minTry = time.Second
	// Bytes sent this early in a try prove nothing: buffers take them though nobody listens.
	bufferFillTime = minTry / 2
	// The upload limit lets a twentieth of a second's worth through at once.
	burstsPerSecond = 20
)

// meter follows one try. The backend reports to it; it paces what is sent, and
// ends the try when nothing moves.
type meter struct {
	call, lane  *pulse
	uploadLimit *rate.Limiter // nil for none
	start       time.Time
	grace       atomic.Int64 // a time.Duration, on top of patience
	admitted    atomic.Int64
}

type meterKey struct{}

func newMeter(call, lane *pulse, uploadLimit *rate.Limiter) *meter {
	return &meter{call: call, lane: lane, uploadLimit: uploadLimit, start: time.Now()}
}

func newUploadLimit(bytesPerSecond int64) *rate.Limiter {
	if bytesPerSecond == 0 {
		return nil
	}
	return rate.NewLimiter(rate.Limit(bytesPerSecond), int(min(max(bytesPerSecond/burstsPerSecond, 1), 1<<30)))
}

// meterOf returns the meter of the try that a backend's context belongs to.
func meterOf(ctx context.Context) *meter { return ctx.Value(meterKey{}).(*meter) }

// watch runs a request, and cancels it if it stalls.
func (m *meter) watch(ctx context.Context, request func(context.Context) error) error {
	ctx, cancel := context.WithCancelCause(context.WithValue(ctx, meterKey{}, m))
	defer cancel(nil)
	go func() {
		for left := m.timeLeft(); left > 0; left = m.timeLeft() {
			if sleep(ctx, left) != nil {
				return
			}
		}
		cancel(errStalled)
	}()
	err := request(ctx)
	if !isFinal(err) && errors.Is(context.Cause(ctx), errStalled) {
		return errStalled
	}
	return err
}

func (m *meter) timeLeft() time.Duration {
	return time.Until(later(m.call.deadline(), m.start.Add(minTry))) + time.Duration(m.grace.Load())
}

func (m *meter) beat(at time.Time) {
	m.call.beat(at)
	m.lane.beat(at)
}

// received notes that the remote delivered something.
func (m *meter) received() { m.beat(time.Now()) }

// admit notes that the bytes before have left, and waits until some of the
// next n may. It returns how many.
func (m *meter) admit(ctx context.Context, n int) (int, error) {
	n, err := m.pace(ctx, n)
	if progress, ok := hint.Progress(ctx); ok && err == nil {
		progress(m.admitted.Add(int64(n)))
	}
	return n, err
}

func (m *meter) pace(ctx context.Context, n int) (int, error) {
	now := time.Now()
	if now.Sub(m.start) > bufferFillTime {
		m.beat(now)
	}
	if m.uploadLimit == nil {
		return n, ctx.Err()
	}
	n = min(n, m.uploadLimit.Burst())
	turn := m.uploadLimit.ReserveN(now, n)
	if wait := turn.DelayFrom(now); wait > 0 {
		m.beat(now.Add(wait)) // our own waiting is no stall
		if err := sleep(ctx, wait); err != nil {
			turn.Cancel()
			return 0, err
		}
	}
	return n, ctx.Err()
}

// draining allows extra time for size bytes to leave a buffer, where their progress cannot be seen.
func (m *meter) draining(size, slowestBytesPerSecond int64) {
	m.grace.Store(int64(time.Duration(size) * time.Second / time.Duration(slowestBytesPerSecond)))
}
