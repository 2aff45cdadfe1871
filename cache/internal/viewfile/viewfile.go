// Package viewfile makes a [view.File] of what a source has: an item on a shelf, or a stream.
package viewfile

import (
	"context"
	"errors"
	"io"
	"sync"

	"github.com/larderfs/larder/cache/internal/inner"
	"github.com/larderfs/larder/cache/view"
)

type kept struct {
	info view.Info
	item *inner.ItemReader
}

// Kept is an item of a shelf as a file. Closing it closes r.
func Kept(info view.Info, r *inner.ItemReader) view.File {
	info.Size = r.Item().Size
	return kept{info, r}
}

func (k kept) Info() view.Info { return k.info }
func (k kept) Close() error    { return k.item.Close() }

func (k kept) ReadAt(_ context.Context, dst []byte, offset int64) (int, error) {
	return k.item.ReadAt(dst, offset)
}

var errOutOfOrder = errors.New("the file is too large to keep, so it can only be read in order; raise --max-size to seek in it")

type stream struct {
	info    view.Info
	content io.Reader
	close   func() error

	mu     sync.Mutex
	offset int64
	end    error
}

// Stream is a file too large to keep. It has size 0, and can only be read in order.
// r's Close must end a Read that waits.
func Stream(info view.Info, r io.ReadCloser) view.File {
	info.Size, info.Version = 0, ""
	return &stream{info: info, content: r, close: sync.OnceValue(r.Close)}
}

func (s *stream) Info() view.Info { return s.info }
func (s *stream) Close() error    { return s.close() }

func (s *stream) ReadAt(ctx context.Context, dst []byte, offset int64) (n int, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if offset != s.offset {
		return 0, errOutOfOrder
	}
	stop := context.AfterFunc(ctx, func() { _ = s.close() })
	for n < len(dst) && s.end == nil { // io.ReadFull would take a stream that broke off for one that ended
		var more int
		more, s.end = s.content.Read(dst[n:])
		n += more
	}
	if !stop() {
		s.end = ctx.Err()
	}
	if s.offset += int64(n); n < len(dst) {
		return n, s.end
	}
	return n, nil
}
