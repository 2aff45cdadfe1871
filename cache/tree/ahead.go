package tree

import (
	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/cache/internal/record"
)

// stream is a run of reads in order.
type stream struct {
	// next is where it has come to, run how long it is, and fetched how far it is read ahead.
	next, run, fetched int64
}

// follow notes a read, reads ahead if it continues a stream, and returns how long that is.
func (f *openFile) follow(offset, length int64) int64 {
	// The kernel's requests for one stream can arrive a little out of order.
	const near = 8 << 20
	f.mu.Lock()
	s := &f.stream
	if slack := min(2*s.run, near); offset > s.next+slack || offset < s.next-slack {
		*s = stream{}
	}
	s.next, s.run = max(s.next, offset+length), s.run+length
	run := s.run
	f.mu.Unlock()
	if f.tree.remote != nil && run >= leastAhead && run > length {
		f.readAhead()
	}
	return run
}

const leastAhead = 256 << 10

// readAhead fetches what a stream comes to next, in parallel, and further the longer it runs.
func (f *openFile) readAhead() {
	t, s := f.tree, &f.stream
	most := max(min(t.options.fetchMemory(), t.plan.Capacity()/4)/int64(max(t.files.count(), 1)), leastAhead)
	f.mu.Lock()
	from, to := max(s.fetched, s.next), s.next+min(8*s.run, most)
	due := 4*(to-from) >= to-s.next // else the requests would be short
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

// fetchNeighbours brings what surrounds a small file in its pack, which is likely to be read next.
func (t *Tree) fetchNeighbours(fetches []fetch) {
	window := min(max(t.plan.Limit/32/pack.BlockSize, 2), 32) * pack.BlockSize
	for _, f := range fetches {
		if at := f.chunk.Range(); !t.packs.Holds(at) {
			at.Start, at.End = at.Start/window*window, max(at.End, at.Start/window*window+window)
			t.remote.Prefetch(at)
		}
	}
}
