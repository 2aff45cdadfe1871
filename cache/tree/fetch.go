package tree

import (
	"context"
	"errors"
	"time"

	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/cache/internal/record"
	"github.com/larderfs/larder/cache/internal/space"
	"github.com/larderfs/larder/remote"
)

// source serves the remote tier.
type source struct{ *Tree }

func (s source) Locate(id pack.ID) (pack.Sent, bool, error) {
	use, _, err := s.packRecord(id)
	return use.Sent(id), use.Stage != record.Unsent, err
}

func (s source) Fetch(ctx context.Context, p pack.Sent, dst []byte, offset int64) error {
	asked, state := time.Now(), s.uplink.state()
	before := state.failure
	offline := before != nil && !isFinal(before) && !state.refusesWrites
	if offline {
		ctx = remote.Once(ctx)
	}
	err := onRemote(s.archive.ReadPack(ctx, p, dst, offset))
	switch {
	case err == nil && offline:
		wish(s.uplink.wish)
	case err != nil && ctx.Err() == nil && !errors.Is(err, ErrDamaged) && !isFinal(before):
		s.setOnline(err, asked)
	}
	return err
}

func (s source) Keep(id pack.ID, offset int64, blocks []byte) {
	if s.index.Writable() != nil || s.ballast.Restore() != nil {
		return
	}
	room := int64(len(blocks)) + 2*s.folder.BlockSize()
	if ok, err := s.takeByEvicting(room, space.Growth); !ok {
		s.report(err)
		return
	}
	s.report(s.packs.Fill(id, offset, blocks, &room))
	s.ledger.Add(-room)
}

// takeByEvicting takes room if it is there, or if dropping clean blocks makes it.
func (t *Tree) takeByEvicting(bytes int64, priority space.Priority) (bool, error) {
	for !t.ledger.Take(bytes, priority) {
		if freed, err := t.evictClean(func() int64 { return bytes - t.ledger.Free(priority) }); !freed {
			return false, err
		}
	}
	return true, nil
}

// evictClean drops the blocks that free what is short, and a few more so that the next request finds room.
func (t *Tree) evictClean(short func() int64) (bool, error) {
	if t.archive == nil || t.uplink.state().lacksOurs {
		return false, nil
	}
	t.evictMu.Lock()
	defer t.evictMu.Unlock()
	if short() <= 0 { // another has just done it
		return true, nil
	}
	if err := errors.Join(t.refreshPins(false), t.markUsedBlocks()); err != nil {
		return false, err
	}
	freed, err := t.packs.Evict(short() + t.plan.Limit/64)
	if freed == 0 && err == nil {
		if err = t.refreshPins(true); err == nil {
			freed, err = t.packs.Evict(short())
		}
	}
	t.evictedBlocks.Add(freed / pack.BlockSize)
	return freed > 0, err
}

// markUsedBlocks counts opening a file as a use of its blocks: the kernel may serve all its reads.
func (t *Tree) markUsedBlocks() error {
	if t.archive == nil {
		return nil
	}
	for _, opened := range t.files.takeOpened() {
		err := t.eachChunk(opened.ino, func(c *record.Chunk) { t.packs.Use(c.Range(), opened.again) })
		if err = unlessDeleted(err); err != nil {
			return err
		}
	}
	return nil
}

// A small file's neighbours in its pack are likely to be read next.
func (t *Tree) fetchNeighbours(fetches []fetch) {
	window := min(max(t.plan.Limit/32/pack.BlockSize, 2), 32) * pack.BlockSize
	for _, f := range fetches {
		if at := f.chunk.Range(); !t.packs.Holds(at) {
			at.Start, at.End = at.Start/window*window, max(at.End, at.Start/window*window+window)
			t.remote.Prefetch(at)
		}
	}
}

// readAhead follows a file that is read in order, and fetches what comes next in parallel.
func (f *openFile) readAhead(offset, length int64) {
	const (
		// The kernel's requests for one stream can arrive a little out of order.
		near    = 2 << 20
		minimum = 256 << 10
	)
	t := f.tree
	most := max(min(t.options.fetchMemory(), t.plan.Capacity()/4)/int64(max(t.files.count(), 1)), minimum)
	f.mu.Lock()
	s := &f.stream
	if offset > s.next+min(s.run, near) || offset < s.next-near {
		*s = stream{}
	}
	s.next, s.run = max(s.next, offset+length), s.run+length
	from, to := max(s.fetched, s.next), s.next+min(8*s.run, most)
	due := s.run >= minimum && s.run > length && 4*(to-from) >= to-s.next
	if due {
		s.fetched = to
	}
	f.mu.Unlock()
	if !due {
		return
	}
	blocks := pack.Blocks{}
	err := t.eachExtent(f.ino, from, to, func(c *record.Chunk, e record.Extent) { blocks.Add(c.RangeOf(e.Offset, e.Len())) })
	for _, r := range blocks.Ranges() {
		if err == nil && !t.remote.Prefetch(r) {
			f.mu.Lock()
			s.fetched = min(s.fetched, from) // to be asked for again
			f.mu.Unlock()
		}
	}
}

// stream is a run of reads in order.
type stream struct {
	// next is where it has come to, run how long it is, and fetched how far it is read ahead.
	next, run, fetched int64
}
