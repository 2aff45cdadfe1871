package download

import (
	"bytes"
	"context"
	"errors"
	"io"
	"time"

	"github.com/larderfs/larder/cache/tree"
	"github.com/larderfs/larder/internal/fetch"
)

// stream fetches over one connection, from a server that always starts at the start.
func (t *transfer) stream(ctx context.Context) error {
	buffer := make([]byte, bufferSize)
	return t.despiteOutage(ctx, func() error {
		if s := t.status(); s.Done == s.Size {
			return nil
		}
		body, err := t.download.source.Read(ctx, "", t.object, 0, fetch.ToEnd)
		if err != nil {
			return err
		}
		defer body.Close()
		for offset := int64(0); ; {
			n, readErr := body.Read(buffer)
			if err := t.merge(ctx, buffer[:n], offset); err != nil {
				return err
			}
			if offset += int64(n); errors.Is(readErr, io.EOF) {
				return t.endAt(offset)
			} else if readErr != nil {
				return readErr
			}
		}
	})
}

// merge stores the bytes that are missing, and checks the others.
func (t *transfer) merge(ctx context.Context, data []byte, offset int64) error {
	for end := offset + int64(len(data)); offset < end; {
		t.mu.Lock()
		gap, lacks := t.missing.first(offset, end)
		t.mu.Unlock()
		if !lacks {
			return t.compare(ctx, data, offset)
		}
		if err := t.compare(ctx, data[:gap.Start-offset], offset); err != nil {
			return err
		}
		if err := t.store(ctx, data[gap.Start-offset:gap.End-offset], gap.Start); err != nil {
			return err
		}
		t.mu.Lock()
		t.arrived(gap.Start, gap.End)
		t.mu.Unlock()
		if t.object.Size == fetch.UnknownSize {
			t.announce(0, "", t.file.Ino())
		}
		data, offset = data[gap.End-offset:], gap.End
	}
	return nil
}

// compare is the only way to tell that a second reply is the same file, if the server has no dependable sign of changes.
func (t *transfer) compare(ctx context.Context, data []byte, offset int64) error {
	if len(data) == 0 {
		return nil
	}
	t.mu.Lock()
	t.lastByte = time.Now() // readers may wait on: it is on its way to them
	t.mu.Unlock()
	if t.object.Exact {
		return nil
	}
	stored := make([]byte, len(data))
	err := t.load(ctx, stored, offset)
	if err == nil && !bytes.Equal(stored, data) {
		return fetch.ErrChanged
	}
	return err
}

// endAt learns the size from the end of a reply.
func (t *transfer) endAt(size int64) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.size == fetch.UnknownSize && t.missing[0].Start == size {
		t.size = size
		t.arrived(size, tree.MaxFileSize)
	}
	if t.size != size { // an earlier reply was longer
		return fetch.ErrChanged
	}
	return nil
}
