package remote

import (
	"context"
	"errors"
	"fmt"
)

// ProbeCreate tries to create an object that is there already, with the bytes that it
// has, which changes nothing either way. It fails with [ErrNoCreateOnly] if the store lets it.
func ProbeCreate(ctx context.Context, store Store, name string, data []byte) error {
	switch err := store.Create(ctx, name, data); {
	case errors.Is(err, ErrExists):
		return nil
	case err != nil:
		return err
	}
	return fmt.Errorf("%w: it ignores If-None-Match", ErrNoCreateOnly)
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
