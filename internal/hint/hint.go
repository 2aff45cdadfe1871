// Package hint carries, in a context, what the cache asks of single calls to its remote.
package hint

import "context"

type (
	onceKey     struct{}
	progressKey struct{}
)

// Once makes the calls under a context give up at their first failure, for when the remote is known to be down.
func Once(ctx context.Context) context.Context { return context.WithValue(ctx, onceKey{}, true) }

// IsOnce says whether a context comes from [Once].
func IsOnce(ctx context.Context) bool { return ctx.Value(onceKey{}) != nil }

// WithProgress tells progress how many bytes an upload under the context has
// sent. A retry counts from 0 again, and a last call may come after the upload has failed.
func WithProgress(ctx context.Context, progress func(sent int64)) context.Context {
	return context.WithValue(ctx, progressKey{}, progress)
}

// Progress returns what [WithProgress] was given, if anything.
func Progress(ctx context.Context) (progress func(sent int64), ok bool) {
	progress, ok = ctx.Value(progressKey{}).(func(int64))
	return progress, ok
}
