package remote

import (
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/time/rate"
)

var (
	errBadName   = errors.New("not a valid name on a remote")
	errBadOffset = errors.New("the offset is out of range")
)

// Open returns the store at a URL, in any form that [Canonical] takes. It
// sends nothing and touches nothing.
//
// The store runs 32 reads and 16 writes at a time, and retries what fails in
// passing. A call ends within 8 s of the remote's last sign of life, though an
// upload whose bytes have all left waits longer for its confirmation, the
// larger it is. Get refuses an object over 64 MiB.
func Open(url string, o Options) (Store, error) {
	place, err := parseLocation(url)
	if err != nil {
		return nil, err
	}
	if o.UploadLimit < 0 {
		return nil, errors.New("the upload limit is negative; give bytes a second, or 0 for no limit")
	}
	if place.folder != "" {
		return newClient(newFolder(place.folder), o), nil
	}
	return newClient(newBucket(place.bucket), o), nil
}

// client makes a [Store] of a backend, by wrapping each request in the same layers.
type client struct {
	backend       backend
	retrier       retrier
	reads, writes *lane
	uploadLimit   *rate.Limiter // nil for none
	onRequest     func(Request) // nil for none
	singleWriter  bool
}

func newClient(b backend, o Options) *client {
	return &client{
		backend:      b,
		reads:        newLane(maxReads),
		writes:       newLane(maxWrites),
		uploadLimit:  newUploadLimit(o.UploadLimit),
		onRequest:    o.OnRequest,
		singleWriter: o.SingleWriter,
	}
}

// send runs a request inside, from the outside in: retries, a lane's limit, and the time-out.
func (c *client) send(ctx context.Context, l *lane, verb string, request func(context.Context) error) error {
	call := newPulse()
	return c.retrier.run(ctx, call, func() error {
		return l.run(ctx, call, func() error {
			m := newMeter(call, l.pulse, c.uploadLimit)
			err := m.watch(ctx, request)
			if c.onRequest != nil && !errors.Is(err, context.Canceled) {
				c.onRequest(Request{verb, time.Since(m.start), err != nil && !errors.Is(err, ErrNotFound) && !errors.Is(err, ErrExists)})
			}
			return err
		})
	})
}

func (c *client) sendNamed(ctx context.Context, l *lane, verb, name string, request func(context.Context) error) error {
	if !validName(name) {
		return fmt.Errorf("%s %q: %w", verb, name, errBadName)
	}
	if err := c.send(ctx, l, verb, request); err != nil {
		return fmt.Errorf("%s %s: %w", verb, name, err)
	}
	return nil
}

func (c *client) Get(ctx context.Context, name string) ([]byte, error) {
	var data []byte
	err := c.sendNamed(ctx, c.reads, "get", name, func(ctx context.Context) (err error) {
		data, err = c.backend.get(ctx, name)
		return err
	})
	if err != nil {
		return nil, err
	}
	return data, nil
}

func (c *client) ReadAt(ctx context.Context, name string, dst []byte, offset int64) (int, error) {
	if offset < 0 || offset+int64(len(dst)) < 0 {
		return 0, fmt.Errorf("read %s: %w", name, errBadOffset)
	}
	var n int
	err := c.sendNamed(ctx, c.reads, "read", name, func(ctx context.Context) (err error) {
		n, err = c.backend.readAt(ctx, name, dst, offset)
		return err
	})
	if err != nil {
		return 0, err
	}
	return n, nil
}

func (c *client) Put(ctx context.Context, name string, data []byte) error {
	return c.sendNamed(ctx, c.writes, "put", name, func(ctx context.Context) error {
		return c.backend.put(ctx, name, data)
	})
}

func (c *client) Create(ctx context.Context, name string, data []byte) error {
	if c.singleWriter {
		return c.putIfAbsent(ctx, name, data)
	}
	return c.sendNamed(ctx, c.writes, "create", name, func(ctx context.Context) error {
		return c.backend.create(ctx, name, data)
	})
}

// putIfAbsent stands in for Create where there is only one writer.
func (c *client) putIfAbsent(ctx context.Context, name string, data []byte) error {
	switch _, err := c.ReadAt(ctx, name, make([]byte, 1), 0); {
	case err == nil:
		return fmt.Errorf("create %s: %w", name, ErrExists)
	case errors.Is(err, ErrNotFound), errors.Is(err, ErrNoPlace): // a folder is made with its first key
		return c.Put(ctx, name, data)
	default:
		return err
	}
}

func (c *client) Delete(ctx context.Context, name string) error {
	return c.sendNamed(ctx, c.writes, "delete", name, func(ctx context.Context) error {
		return c.backend.delete(ctx, name)
	})
}
