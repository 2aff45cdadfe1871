package download

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"sync"

	"github.com/larderfs/larder/cache/tree"
	"github.com/larderfs/larder/internal/fetch"
)

func (t *transfer) fetchAndVerify(ctx context.Context) error {
	want := t.download.request.SHA256
	if want == "" {
		if err := t.fetch(ctx); err != nil {
			return err
		}
		return t.confirm(ctx)
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	var got string
	var hasher sync.WaitGroup
	hasher.Go(func() {
		var err error
		if got, err = t.hash(ctx); err != nil {
			cancel(err)
		}
	})
	if err := t.fetch(ctx); err != nil {
		cancel(err)
	}
	if hasher.Wait(); ctx.Err() == nil && got != want {
		return fmt.Errorf("%w: the file's is %s, not %s; check the URL and the sum", ErrWrongSum, got, want)
	}
	return context.Cause(ctx)
}

// hash follows the download, so that a file larger than the cache is read before it is evicted.
func (t *transfer) hash(ctx context.Context) (string, error) {
	sum, block := sha256.New(), make([]byte, mib)
	for offset := int64(0); ; offset += mib {
		length, err := t.awaitBlock(ctx, offset)
		if err != nil || length == 0 {
			return hex.EncodeToString(sum.Sum(nil)), err
		}
		if err := t.load(ctx, block[:length], offset); err != nil {
			return "", err
		}
		sum.Write(block[:length])
	}
}

// awaitBlock waits for a MiB without hurrying it, and returns how much of it the file has.
func (t *transfer) awaitBlock(ctx context.Context, offset int64) (int64, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for t.lacks(&tree.Range{Start: offset, End: offset + mib}) {
		if err := t.waitForChange(ctx, nil); err != nil {
			return 0, err
		}
	}
	if t.size == fetch.UnknownSize {
		return mib, nil
	}
	return min(max(t.size-offset, 0), mib), nil
}
