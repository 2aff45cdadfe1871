// Package detach runs file I/O that may hang, so that its caller need not.
package detach

import "context"

// Workers bounds the goroutines that do file I/O. On a hung NAS each is a
// thread that cannot be interrupted, and retries would pile them up without end.
type Workers chan struct{}

// Do runs work that may block for ever, and abandons it when the context ends.
func Do[T any](ctx context.Context, w Workers, work func() (T, error)) (T, error) {
	type outcome struct {
		value T
		err   error
	}
	var none T
	select {
	case w <- struct{}{}:
	case <-ctx.Done():
		return none, ctx.Err()
	}
	done := make(chan outcome, 1)
	go func() {
		defer func() { <-w }()
		value, err := work()
		done <- outcome{value, err}
	}()
	select {
	case o := <-done:
		return o.value, o.err
	case <-ctx.Done():
		return none, ctx.Err()
	}
}
