package view

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math"
	"sync"

	"github.com/larderfs/larder/cache/tree"
)

// local is a file that never waits for the network.
type local struct {
	info    Info
	content io.ReaderAt
	close   func() error
}

// Bytes is a file in memory.
func Bytes(info Info, content []byte) File {
	info.Size = int64(len(content))
	return local{info, bytes.NewReader(content), func() error { return nil }}
}

// Kept is an item of a shelf as a file. Closing it closes r.
func Kept(info Info, r *tree.ItemReader) File {
	info.Size = r.Item().Size
	return local{info, r, r.Close}
}

func (f local) Info() Info   { return f.info }
func (f local) Close() error { return f.close() }

func (f local) ReadAt(_ context.Context, dst []byte, offset int64) (int, error) {
	return f.content.ReadAt(dst, offset)
}

// Reader reads a file in order, from its start.
func Reader(ctx context.Context, f File) io.Reader {
	return io.NewSectionReader(boundFile{ctx, f}, 0, math.MaxInt64)
}

type boundFile struct {
	ctx  context.Context
	file File
}

func (b boundFile) ReadAt(dst []byte, offset int64) (int, error) {
	if err := b.ctx.Err(); err != nil {
		return 0, err
	}
	return b.file.ReadAt(b.ctx, dst, offset)
}

var errOutOfOrder = errors.New("the file is too large to keep, so it can only be read in order; raise --max-size to seek in it")

type stream struct {
	info    Info
	content io.Reader
	close   func() error

	mu     sync.Mutex
	offset int64
	end    error
}

// Stream is a file too large to keep. It has size 0, and can only be read in order.
// r's Close must end a Read that waits.
func Stream(info Info, r io.ReadCloser) File {
	info.Size, info.Version = 0, ""
	return &stream{info: info, content: r, close: sync.OnceValue(r.Close)}
}

func (s *stream) Info() Info   { return s.info }
func (s *stream) Close() error { return s.close() }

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
