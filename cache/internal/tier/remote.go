package tier

import (
	"context"
	"os"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/larderfs/larder/cache/internal/buffer"
	"github.com/larderfs/larder/cache/internal/pack"
)

// No request is longer, so that a long range arrives over several connections.
const maxFlight = 2 << 20

// Source is how the remote tier reaches the remote and the index.
type Source interface {
	// Locate says where a pack is on the remote, if it is there.
	Locate(id pack.ID) (p pack.Sent, sent bool, err error)
	// Fetch fills dst with a pack's bytes from an offset on.
	Fetch(ctx context.Context, p pack.Sent, dst []byte, offset int64) error
	// Keep puts whole blocks on disk, if there is room.
	Keep(id pack.ID, offset int64, blocks []byte)
}

// Remote fetches the blocks that the disk lacks. Reads of one block share a
// flight, which belongs to none of them: it goes on if a reader gives up.
type Remote struct {
	source Source
	packs  *pack.Store
	ctx    context.Context
	// budget bounds the bytes in flight that nobody has asked for yet.
	budget int64

	mu       sync.Mutex
	flights  map[pack.ID][]*flight
	inFlight int64
	closed   bool
	landing  sync.WaitGroup
}

type flight struct {
	pack.Range
	done chan struct{}
	data []byte
	err  error
}

// NewRemote returns a tier whose flights end with ctx.
func NewRemote(ctx context.Context, source Source, packs *pack.Store, budget int64) *Remote {
	return &Remote{source: source, packs: packs, ctx: ctx, budget: budget, flights: map[pack.ID][]*flight{}}
}

// Close waits for the flights, whose context must have ended.
func (r *Remote) Close() {
	r.mu.Lock()
	r.closed = true
	r.mu.Unlock()
	r.landing.Wait()
}

// launch returns the flights that bring a range's absent blocks, starting those that are not under way.
func (r *Remote) launch(p pack.Sent, want pack.Range) (flights []*flight, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed {
		return nil, os.ErrClosed
	}
	underWay := r.flights[p.ID]
	var fresh []*flight
	for i, end := want.Blocks(); i < end && int64(i)*pack.BlockSize < p.Size; i++ {
		block := pack.Range{Pack: p.ID, Start: int64(i) * pack.BlockSize, End: min(int64(i+1)*pack.BlockSize, p.Size)}
		at := slices.IndexFunc(underWay, func(f *flight) bool { return f.Start <= block.Start && block.Start < f.End })
		switch last := len(fresh) - 1; {
		case at >= 0:
			flights = append(flights, underWay[at])
		case r.packs.Holds(block):
		case last >= 0 && fresh[last].End == block.Start && block.End-fresh[last].Start <= maxFlight:
			fresh[last].End = block.End
		default:
			fresh = append(fresh, &flight{Range: block, done: make(chan struct{})})
		}
	}
	for _, f := range fresh {
		r.flights[p.ID] = append(r.flights[p.ID], f)
		r.inFlight += f.End - f.Start
		r.landing.Go(func() { r.fly(p, f) })
	}
	return append(slices.Compact(flights), fresh...), nil
}

func (r *Remote) fly(p pack.Sent, f *flight) {
	f.data = make([]byte, f.End-f.Start)
	if f.err = r.source.Fetch(r.ctx, p, f.data, f.Start); f.err == nil {
		r.source.Keep(p.ID, f.Start, f.data)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.flights[p.ID] = slices.DeleteFunc(r.flights[p.ID], func(other *flight) bool { return other == f }); len(r.flights[p.ID]) == 0 {
		delete(r.flights, p.ID)
	}
	r.inFlight -= f.End - f.Start
	close(f.done)
}

func (f *flight) wait(ctx context.Context) error {
	select {
	case <-f.done:
		return f.err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Prefetch starts to fetch a range that is likely to be read, unless too much is in flight.
func (r *Remote) Prefetch(want pack.Range) (started bool) {
	if r.packs.Holds(want) {
		return true
	}
	r.mu.Lock()
	busy := r.inFlight >= r.budget
	r.mu.Unlock()
	if busy {
		return false
	}
	p, sent, err := r.source.Locate(want.Pack)
	if err == nil && sent {
		_, err = r.launch(p, want)
	}
	return err == nil
}

// Warm fetches ranges onto the disk, several at a time, and reports the bytes that are done.
func (r *Remote) Warm(ctx context.Context, ranges []pack.Range, done func(bytes int64)) error {
	work, workCtx := errgroup.WithContext(ctx)
	work.SetLimit(int(max(r.budget/maxFlight, 1)))
	for _, rest := range ranges {
		for ; rest.Start < rest.End && workCtx.Err() == nil; rest.Start += maxFlight {
			part := pack.Range{Pack: rest.Pack, Start: rest.Start, End: min(rest.End, rest.Start+maxFlight)}
			work.Go(func() error {
				defer done(part.End - part.Start)
				return r.warm(workCtx, part)
			})
		}
	}
	if err := work.Wait(); err != nil {
		return err
	}
	return ctx.Err()
}

func (r *Remote) warm(ctx context.Context, want pack.Range) error {
	p, sent, err := r.source.Locate(want.Pack)
	if err != nil || !sent {
		return err
	}
	flights, err := r.launch(p, want)
	for _, f := range flights {
		if err := f.wait(ctx); err != nil {
			return err
		}
	}
	return err
}

// readFrames is for frames that the disk did not give. sent is false if the remote has no copy.
func (r *Remote) readFrames(ctx context.Context, c *pack.Chunk, first int, dst []byte) (sent bool, err error) {
	p, sent, err := r.source.Locate(c.Pack)
	if err != nil || !sent {
		return sent, err
	}
	if err := ctx.Err(); err != nil {
		return true, err
	}
	want := c.FrameRange(first, first+pack.FrameCount(len(dst)))
	sealed := buffer.Get(int(want.End - want.Start))
	defer sealed.Release()
	if err := r.assemble(ctx, p, want, sealed.B); err != nil {
		return true, err
	}
	if r.packs.OpenFrames(c, first, sealed.B, dst) == nil {
		return true, nil
	}
	// What the disk gave is damaged, or was evicted just then. Only a verified copy replaces it.
	if err := r.source.Fetch(ctx, p, sealed.B, want.Start); err != nil {
		return true, err
	}
	if err := r.packs.OpenFrames(c, first, slices.Clone(sealed.B), dst); err != nil {
		return true, err
	}
	_ = r.packs.Mend(want, sealed.B) // else the next read fetches it again
	return true, nil
}

// assemble gathers a range from the disk and from flights, which serve it even when the disk has no room.
func (r *Remote) assemble(ctx context.Context, p pack.Sent, want pack.Range, dst []byte) error {
	flights, err := r.launch(p, want)
	if err != nil {
		return err
	}
	_ = r.packs.ReadAt(p.ID, dst, want.Start) // the seals tell whether what it gave is right
	for _, f := range flights {
		if err := f.wait(ctx); err != nil {
			return err
		}
		from := max(f.Start, want.Start)
		copy(dst[from-want.Start:], f.data[min(from, f.End)-f.Start:])
	}
	return nil
}
