package view

import (
	"bytes"
	"context"
	"io"
	"math"
)

type inMemory struct {
	info    Info
	content io.ReaderAt
}

// Bytes is a file in memory.
func Bytes(info Info, content []byte) File {
	info.Size = int64(len(content))
	return inMemory{info, bytes.NewReader(content)}
}

func (f inMemory) Info() Info   { return f.info }
func (f inMemory) Close() error { return nil }

func (f inMemory) ReadAt(_ context.Context, dst []byte, offset int64) (int, error) {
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
