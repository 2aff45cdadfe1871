package origin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"
	"sync"
	"time"

	"github.com/larderfs/larder/internal/fetch"
)

const (
	// blockSize is the unit in which a file is fetched, kept and evicted.
	blockSize = 512 << 10
	// runBlocks is the most blocks that one request fetches.
	runBlocks = 4
)

// version is one version of a file that can be read in ranges.
type version struct {
	path   string
	object fetch.Object
	// prefix starts the keys of its blocks.
	prefix string
}

func versionOf(path string, f fact) version {
	return version{path, f.Object, fmt.Sprintf("%s\x00%s\x00%d\x00", path, f.Version, f.Size)}
}

func (v version) key(block int64) string { return v.prefix + strconv.FormatInt(block, 10) }

func (v version) blocks() int64 { return v.object.Size/blockSize + min(v.object.Size%blockSize, 1) }

// run is neighbouring blocks that one request fetches.
type run struct {
	first, end int64
	done       chan struct{}
	data       []byte
	err        error
}

// blockFetches is the runs under way.
type blockFetches struct {
	// slots bounds the runs that hold memory. Reading ahead takes only some, and waits for none.
	slots      chan struct{}
	aheadLimit int

	mu    sync.Mutex
	byKey map[string]*run
	count int
}

func newBlockFetches(memory int64) *blockFetches {
	slots := int(min(max(memory/(12*runBlocks*blockSize), 2), 16))
	return &blockFetches{slots: make(chan struct{}, slots), aheadLimit: max(slots*3/4, 1), byKey: map[string]*run{}}
}

// need returns the run that brings a block, which may bring those up to end too. It is nil if the block is kept.
func (s *Source) need(v version, block, end int64) *run {
	b := s.blocks
	b.mu.Lock()
	defer b.mu.Unlock()
	if r := b.byKey[v.key(block)]; r != nil || s.parts.has(v.key(block)) {
		return r
	}
	return s.startRun(v, block, end)
}

// fetchAhead starts to fetch blocks as far as slots are free, and returns how far that is.
func (s *Source) fetchAhead(v version, block, end int64) int64 {
	b := s.blocks
	b.mu.Lock()
	defer b.mu.Unlock()
	for block < end && b.count < b.aheadLimit {
		if s.lacks(v, block) {
			block = s.startRun(v, block, end).end
		} else {
			block++
		}
	}
	return block
}

// lacks needs the lock of blockFetches.
func (s *Source) lacks(v version, block int64) bool {
	return s.blocks.byKey[v.key(block)] == nil && !s.parts.has(v.key(block))
}

// startRun needs the lock of blockFetches.
func (s *Source) startRun(v version, first, end int64) *run {
	b, r := s.blocks, &run{first: first, end: first + 1, done: make(chan struct{})}
	for r.end < min(end, first+runBlocks) && s.lacks(v, r.end) {
		r.end++
	}
	started := s.background(func() {
		defer close(r.done)
		r.err = s.fetchRun(v, r)
		b.mu.Lock()
		defer b.mu.Unlock()
		for block := r.first; block < r.end; block++ {
			delete(b.byKey, v.key(block))
		}
		b.count--
	})
	if !started {
		r.err = context.Canceled
		close(r.done)
		return r
	}
	for block := r.first; block < r.end; block++ {
		b.byKey[v.key(block)] = r
	}
	b.count++
	return r
}

func (s *Source) fetchRun(v version, r *run) error {
	queued := time.Now()
	s.blocks.slots <- struct{}{} // closing the source ends the others
	defer func() { <-s.blocks.slots }()
	if err := s.health.stalledSince(queued); err != nil { // else each in the queue would wait for its own time-out
		return plainly(err)
	}
	start := r.first * blockSize
	r.data = make([]byte, min((r.end-r.first)*blockSize, v.object.Size-start))
	err := s.fill(v, r.data, start)
	if err == nil {
		err = s.ask(s.ctx, false, func() error { return s.fetcher.Confirm(s.ctx, v.path, v.object) })
	}
	if errors.Is(err, fetch.ErrNotFound) {
		err = cmp.Or(s.checkDrive(), err)
	}
	if errors.Is(err, fetch.ErrChanged) {
		_, _ = s.probe(s.ctx, v.path) // so that the next open finds the new version; if not, its first read comes here too
	}
	if err != nil {
		return plainly(err)
	}
	s.keepRun(v, r)
	return nil
}

func (s *Source) keepRun(v version, r *run) {
	pinned := s.pins.covers(v.path)
	for block := r.first; block < r.end; block++ {
		if s.parts.put(v.key(block), nil, r.block(block)) == nil && pinned {
			_ = s.pins.settleContent(s.parts.shelf, v.key(block)) // Warm pins it again, and tells of a failure
		}
	}
	if !pinned {
		return
	}
	if now, known := s.storedFact(v.path); known && !now.Same(v.object) { // it was retired meanwhile
		s.release(v.path, fact{Object: v.object})
	}
}

func (r *run) block(block int64) []byte {
	rest := r.data[(block-r.first)*blockSize:]
	return rest[:min(len(rest), blockSize)]
}

// fill goes on from where a reply broke off.
func (s *Source) fill(v version, dst []byte, offset int64) error {
	for len(dst) > 0 {
		var n int
		err := s.ask(s.ctx, false, func() error {
			body, err := s.fetcher.Read(s.ctx, v.path, v.object, offset, int64(len(dst)))
			if err != nil {
				return err
			}
			defer body.Close()
			if body.Whole && int64(len(dst)) < v.object.Size {
				s.noteNoRanges(v)
			}
			if n, err = io.ReadFull(body, dst); n > 0 && !errors.Is(err, fetch.ErrChanged) {
				return nil
			}
			return err
		})
		if err != nil {
			return err
		}
		dst, offset = dst[n:], offset+int64(n)
	}
	return nil
}

// noteNoRanges makes later opens fetch the file once, and not its start for each range.
func (s *Source) noteNoRanges(v version) {
	f := fact{Object: v.object, stamp: s.newStamp(), Tried: true}
	f.Ranges = false
	s.learn(v.path, f)
}

// readBlock fills dst from within one block. A fetch may bring the blocks up to end too.
func (s *Source) readBlock(ctx context.Context, v version, block, end int64, dst []byte, offset int64) error {
	if s.readKept(v.key(block), dst, offset) {
		return nil
	}
	r := s.need(v, block, end)
	if r == nil {
		if s.readKept(v.key(block), dst, offset) {
			return nil
		}
		r = s.refetch(v, block)
	}
	select {
	case <-r.done:
	case <-ctx.Done():
		return ctx.Err()
	}
	if r.err == nil {
		copy(dst, r.block(block)[offset:])
	}
	return r.err
}

// refetch is for a block that seems kept, and cannot be read.
func (s *Source) refetch(v version, block int64) *run {
	s.blocks.mu.Lock()
	defer s.blocks.mu.Unlock()
	if r := s.blocks.byKey[v.key(block)]; r != nil {
		return r
	}
	return s.startRun(v, block, block+1)
}

func (s *Source) readKept(key string, dst []byte, offset int64) bool {
	stored, found := s.parts.open(key)
	if !found {
		return false
	}
	defer stored.Close()
	n, _ := stored.ReadAt(dst, offset)
	return n == len(dst)
}
