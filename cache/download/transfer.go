package download

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/larderfs/larder/cache/internal/inner"
	"github.com/larderfs/larder/cache/tree"
	"github.com/larderfs/larder/internal/fetch"
)

const (
	mib = 1 << 20
	// A connection reads at most this much before it writes.
	bufferSize = 256 << 10
)

// transfer fills one partial file with one version.
type transfer struct {
	*Manager
	download *Download
	object   fetch.Object
	file     inner.Arrival[tree.Ino, tree.Range]
	// discarded says that it was not the user who removed the file.
	discarded atomic.Bool
	// wake asks for a new look at what to fetch.
	wake chan struct{}

	mu sync.Mutex
	// While the size is unknown, the last of missing runs to the greatest size.
	size    int64
	missing spans
	// wanted is what readers wait for, oldest first.
	wanted []*tree.Range
	// changed closes, if it is not nil, when bytes arrive or the transfer ends.
	changed  chan struct{}
	lastByte time.Time
	closed   bool
	trouble  trouble
}

func (d *Download) newTransfer(o fetch.Object) *transfer {
	t := &transfer{Manager: d.manager, download: d, object: o, size: o.Size, wake: make(chan struct{}, 1)}
	if o.Size == fetch.UnknownSize {
		t.missing = spans{{Start: 0, End: tree.MaxFileSize}}
	} else if o.Size > 0 {
		t.missing = spans{{Start: 0, End: o.Size}}
	}
	return t
}

func (t *transfer) resume(ino tree.Ino) (err error) {
	t.mu.Lock() // readers wait until it is known what is there
	defer t.mu.Unlock()
	if t.file, err = t.arrivals.ResumeArrival(ino, t.await); err != nil {
		return err
	}
	attr, statErr := t.tree.Stat(ino)
	gaps, err := t.file.Missing()
	if err = errors.Join(statErr, err); err != nil {
		t.closed = true
		t.file.Release()
		return err
	}
	t.missing = slices.Concat(gaps, t.missing.without(0, attr.Size))
	return nil
}

// close ends the waits of readers, and lets go of the file.
func (t *transfer) close() error {
	t.mu.Lock()
	t.closed = true
	t.broadcast()
	t.mu.Unlock()
	if t.isRemoved() {
		t.file.Release()
		return nil
	}
	return t.file.Close()
}

func (t *transfer) isRemoved() bool {
	select {
	case <-t.file.Removed():
		return true
	default:
		return false
	}
}

func (t *transfer) isCancelled() bool { return t.isRemoved() && !t.discarded.Load() }

func (t *transfer) untilRemoved(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(ctx)
	go func() {
		select {
		case <-t.file.Removed():
			cancel(ErrCancelled)
		case <-ctx.Done():
		}
	}()
	return ctx, func() { cancel(nil) }
}

func (t *transfer) status() Status {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := Status{Size: t.size, Done: t.size - t.missing.length(), Waiting: t.trouble.cause}
	if t.size == fetch.UnknownSize {
		s.Done = tree.MaxFileSize - t.missing.length()
	}
	return s
}

// broadcast needs mu.
func (t *transfer) broadcast() {
	if t.changed != nil {
		close(t.changed)
		t.changed = nil
	}
}

// waitForChange needs mu, and lets go of it meanwhile.
func (t *transfer) waitForChange(ctx context.Context, timeout <-chan time.Time) error {
	if t.changed == nil {
		t.changed = make(chan struct{})
	}
	changed := t.changed
	t.mu.Unlock()
	defer t.mu.Lock()
	select {
	case <-changed:
	case <-timeout:
	case <-ctx.Done():
	}
	return ctx.Err()
}

func (t *transfer) nudge() {
	select {
	case t.wake <- struct{}{}:
	default:
	}
}

// await is the file's [inner.Await]. It waits for as long as the download moves.
func (t *transfer) await(ctx context.Context, offset, length int64) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	want := &tree.Range{Start: offset, End: offset + length}
	if !t.lacks(want) {
		return nil
	}
	t.wanted = append(t.wanted, want)
	defer func() { t.wanted = slices.DeleteFunc(t.wanted, func(w *tree.Range) bool { return w == want }) }()
	t.nudge()
	for asked := time.Now(); t.lacks(want); {
		left := t.seconds(readerSeconds) - min(time.Since(asked), time.Since(t.lastByte))
		switch {
		case t.closed:
			return syscall.ESTALE
		case left <= 0:
			t.tree.Mention(fmt.Errorf("a read of %s gave up: the download is not moving", t.download.where()))
			return syscall.EIO
		}
		if err := t.waitForChange(ctx, time.After(left)); err != nil {
			return err
		}
	}
	return nil
}

// lacks needs mu.
func (t *transfer) lacks(r *tree.Range) bool {
	_, lacks := t.missing.first(r.Start, r.End)
	return lacks
}

// store writes bytes that were missing. The caller then tells [transfer.arrived].
func (t *transfer) store(ctx context.Context, data []byte, offset int64) error {
	return t.despiteStore(ctx, func() error {
		n, err := t.file.WriteAtContext(ctx, data, offset)
		data, offset = data[n:], offset+int64(n)
		return err
	})
}

// arrived needs mu.
func (t *transfer) arrived(start, end int64) {
	t.missing, t.lastByte = t.missing.without(start, end), time.Now()
	t.trouble.pass()
	t.broadcast()
}

// load reads bytes that have arrived.
func (t *transfer) load(ctx context.Context, dst []byte, offset int64) error {
	return t.despiteStore(ctx, func() error {
		_, err := t.file.ReadAtContext(ctx, dst, offset)
		if errors.Is(err, io.EOF) {
			return io.ErrUnexpectedEOF
		}
		return err
	})
}

func (t *transfer) fetch(ctx context.Context) error {
	if t.object.Ranges {
		if err := newConnections(t).run(ctx); !errors.Is(err, errNoRanges) {
			return err
		}
	}
	return t.stream(ctx)
}
