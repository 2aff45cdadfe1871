package web

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"
)

// Errors to match with [errors.Is]. Both are passing.
var (
	ErrStalled   = MarkPassing(errors.New("the server stopped answering"))
	ErrShortBody = MarkPassing(errors.New("the server's reply was cut short"))
)

const (
	// An error page this small and this quick is read, which keeps its connection for the next request.
	maxDiscard     = 64 << 10
	maxDiscardTime = 50 * time.Millisecond
)

// RoundTrip sends one request, and follows no redirect. It waits for the reply
// for as long as patience, and so does each read of its body. Time between reads does not count.
func RoundTrip(transport http.RoundTripper, request *http.Request, patience time.Duration) (*http.Response, error) {
	host := request.URL.Host
	ctx, cancel := context.WithCancelCause(request.Context())
	timer := time.AfterFunc(patience, func() {
		cancel(fmt.Errorf("%w: nothing came from %s for %v", ErrStalled, host, patience))
	})
	reply, err := transport.RoundTrip(request.WithContext(ctx))
	timer.Stop()
	if err != nil {
		defer cancel(nil)
		if ctx.Err() != nil {
			return nil, context.Cause(ctx)
		}
		return nil, unreachable(host, err)
	}
	reply.Body = &watchedBody{body: reply.Body, ctx: ctx, cancel: cancel, timer: timer, patience: patience}
	return reply, nil
}

type watchedBody struct {
	body     io.ReadCloser
	ctx      context.Context
	cancel   context.CancelCauseFunc
	timer    *time.Timer
	patience time.Duration
}

func (b *watchedBody) Read(p []byte) (int, error) {
	b.timer.Reset(b.patience)
	n, err := b.body.Read(p)
	b.timer.Stop()
	switch {
	case err == nil:
		return n, nil
	case b.ctx.Err() != nil: // before io.EOF: closing the connection can look like the end
		return n, context.Cause(b.ctx)
	case errors.Is(err, io.EOF):
		return n, io.EOF
	}
	// Not io.ErrUnexpectedEOF, which callers of io.ReadFull take for the end.
	return n, ErrShortBody
}

func (b *watchedBody) Close() error {
	b.cancel(nil)
	return b.body.Close()
}

func discard(reply *http.Response) {
	defer reply.Body.Close()
	if body, ok := reply.Body.(*watchedBody); ok && reply.ContentLength >= 0 && reply.ContentLength <= maxDiscard {
		defer time.AfterFunc(maxDiscardTime, func() { body.cancel(nil) }).Stop()
		_, _ = io.Copy(io.Discard, body) // a failure only costs the connection
	}
}
