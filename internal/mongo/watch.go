package mongo

import (
	"context"
	"errors"
	"strings"
	"sync"
	"time"

	"go.mongodb.org/mongo-driver/v2/event"
	driver "go.mongodb.org/mongo-driver/v2/mongo"
)

const (
	watchEvery  = 50 * time.Millisecond
	pingEvery   = 5 * time.Second
	pingTimeout = 15 * time.Second
	// longestCall bounds one request to a server that still answers pings.
	longestCall = 10 * time.Minute
)

var (
	errSilent  = errors.New("the server has stopped answering")
	errTooSlow = errors.New("the server has worked on one request for 10 minutes")
)

// call makes one request. A query may rightly take minutes, so the server is watched in place of a short deadline.
func (d *Database) call(ctx context.Context, send func(context.Context, *driver.Database) error) error {
	watched, end := context.WithCancelCause(ctx)
	defer end(nil)
	d.calls.Add(1)
	defer d.calls.Add(-1)
	start := time.Now()
	client, err := d.connect(watched)
	if err == nil {
		go func() { end(d.watch(watched, client, start)) }()
		err = send(watched, client.Database(d.address.database))
	}
	switch {
	case err != nil && ctx.Err() != nil:
		return ctx.Err()
	case err != nil && watched.Err() != nil:
		err = context.Cause(watched)
	}
	return d.explain(err)
}

// watch returns a reason to give up, or nil once ctx has ended.
func (d *Database) watch(ctx context.Context, client *driver.Client, start time.Time) error {
	ticker := time.NewTicker(watchEvery)
	defer ticker.Stop()
	for pinged := start; time.Since(start) < longestCall; {
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
		}
		if err := d.health.allFailedSince(start); err != nil {
			return err
		}
		if time.Since(pinged) > pingEvery {
			if d.silent(ctx, client) {
				return errSilent
			}
			pinged = time.Now()
		}
	}
	return errTooSlow
}

func (d *Database) silent(ctx context.Context, client *driver.Client) bool {
	ctx, cancel := context.WithTimeout(ctx, pingTimeout)
	defer cancel()
	wasFull := d.poolIsFull()
	err := client.Ping(ctx, nil)
	// With every connection busy, the ping was never sent. The driver says the same of a handshake that got no reply.
	return driver.IsTimeout(err) && (!strings.Contains(err.Error(), "checking out a connection") || !wasFull && !d.poolIsFull())
}

func (d *Database) poolIsFull() bool {
	size := d.poolSize.Load()
	return size > 0 && d.calls.Load() >= size
}

// health follows the driver's heartbeats, so that a server that is down fails a request at once.
type health struct {
	mu       sync.Mutex
	servers  []event.ServerDescription
	failures map[string]failure
}

type failure struct {
	tried time.Time
	cause error
}

func (h *health) monitor() *event.ServerMonitor {
	return &event.ServerMonitor{
		TopologyDescriptionChanged: func(e *event.TopologyDescriptionChangedEvent) {
			h.mu.Lock()
			defer h.mu.Unlock()
			h.servers = e.NewDescription.Servers
		},
		ServerHeartbeatFailed: func(e *event.ServerHeartbeatFailedEvent) {
			h.mu.Lock()
			defer h.mu.Unlock()
			if h.failures == nil {
				h.failures = map[string]failure{}
			}
			server, _, _ := strings.Cut(e.ConnectionID, "[-")
			h.failures[server] = failure{time.Now().Add(-e.Duration), e.Failure}
		},
	}
}

// allFailedSince returns a cause if each server has been tried since then, in vain.
func (h *health) allFailedSince(start time.Time) (cause error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, server := range h.servers {
		last := h.failures[server.Addr.String()]
		if server.Kind != "Unknown" || last.tried.Before(start) {
			return nil
		}
		cause = last.cause
	}
	return cause
}
