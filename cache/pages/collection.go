package pages

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/larderfs/larder/cache/internal/mirror"
	"github.com/larderfs/larder/internal/paged"
)

// A sync that has fetched this many items waits out a failure, and does not start again.
const itemsWorthAPause = 5000

// collection is the source as one sync sees it.
type collection struct {
	*Source
	job      *job
	filtered bool
	items    int
	// failure is the last that was the source's.
	failure error
}

func jsonOf(t *mirror.Time) string {
	if t == nil {
		return ""
	}
	return t.JSON()
}

func (c *collection) Filters() bool   { return c.remote.Filters() }
func (c *collection) Requests() int64 { return c.remote.Requests() }

func (c *collection) Count(ctx context.Context, until *mirror.Time) (int, error) {
	count, err := c.remote.Count(ctx, jsonOf(until))
	for err != nil && c.items >= itemsWorthAPause && ctx.Err() == nil && !paged.Final(err) && c.pause(c.job, err) == nil {
		count, err = c.remote.Count(ctx, jsonOf(until))
	}
	c.failure = err
	return count, err
}

func (c *collection) Scan(ctx context.Context, after, until *mirror.Time, got func(string) error) error {
	var refused error
	asked, answered := time.Now(), false
	c.filtered = c.filtered || after != nil
	scan := paged.Scan{From: jsonOf(after), To: jsonOf(until), Pause: func(err error) error {
		err = c.pause(c.job, err)
		asked, answered = time.Now(), false
		return err
	}}
	err := c.remote.Scan(ctx, scan, func(item string) error {
		if !answered {
			c.mu.Lock()
			c.reached(asked)
			answered = true
			c.mu.Unlock()
		}
		c.items++
		refused = got(item)
		return refused
	})
	switch {
	case errors.Is(err, paged.ErrShifted):
		return fmt.Errorf("%w: %w", mirror.ErrShifted, err)
	case refused == nil:
		c.failure = err
	}
	return err
}
