package tree

import (
	"sync"
	"time"

	"github.com/larderfs/larder/cache/internal/buffer"
	"github.com/larderfs/larder/cache/internal/record"
)

const (
	// The room that a piece's records come to take, and its own memory.
	pieceOverhead = 1 << 10
	// Keeps a slot's record small however scattered the writes are.
	maxPieceExtents = 256
)

// piece is bytes written to one slot, which become one chunk. It changes only
// while it is dirty, under its file's lock.
type piece struct {
	slot uint64
	// log holds the bytes in the order they came; extents map the slot onto it.
	log     *buffer.Buffer
	extents record.Extents
	mtime   time.Time

	mu sync.Mutex
	// held is the room in the ledger that it may use. Of that, borrowed is
	// its file's reservation, which stays on record until the piece is stored.
	held, borrowed int64
	chunk          *sealed
	retired        bool
}

// memory is what the piece counts against the write buffers' limit.
func (p *piece) memory() int64 { return int64(cap(p.log.B)) + pieceOverhead }

// covering returns the part of the log that holds a range, or nil if no one part does.
func (p *piece) covering(start, length int) []byte {
	if parts := p.extents.Within(start, start+length); len(parts) == 1 && parts[0].Len() == length {
		return p.log.B[parts[0].Offset:][:length]
	}
	return nil
}

func (p *piece) hasRoomFor(length int) bool {
	return len(p.log.B)+length <= slotSize && len(p.extents) < maxPieceExtents
}

func (p *piece) append(start int, data []byte) {
	used := len(p.log.B)
	if used+len(data) > cap(p.log.B) {
		larger := buffer.Get(min(max(used+len(data), 4*used), slotSize))
		larger.B = append(larger.B[:0], p.log.B...)
		p.log.Release()
		p.log = larger
	}
	p.log.B = append(p.log.B, data...)
	p.extents = p.extents.Put(record.Extent{Start: start, End: start + len(data), Offset: used})
}

// overlay copies the piece's bytes into dst, which stands for the slot from start on.
func (p *piece) overlay(start int, dst []byte) record.Extents {
	parts := p.extents.Within(start, start+len(dst))
	for _, e := range parts {
		copy(dst[e.Start-start:e.End-start], p.log.B[e.Offset:])
	}
	return parts
}

// withPlain calls use with the bytes that show, in the file's order.
func (p *piece) withPlain(use func([]byte) error) error {
	if len(p.extents) == 1 {
		return use(p.log.B[p.extents[0].Offset:][:p.extents[0].Len()])
	}
	gathered := buffer.Get(len(p.log.B))
	defer gathered.Release()
	plain := gathered.B[:0]
	for _, e := range p.extents {
		plain = append(plain, p.log.B[e.Offset:][:e.Len()]...)
	}
	return use(plain)
}

// layOver maps ranges onto a chunk that holds their bytes end to end.
func layOver(extents, ranges record.Extents, chunk record.ChunkRef) record.Extents {
	offset := 0
	for _, r := range ranges {
		extents = extents.Put(record.Extent{Start: r.Start, End: r.End, Chunk: chunk, Offset: offset})
		offset += r.Len()
	}
	return extents
}

// prepare puts a queued piece on disk, unless that is done.
func (t *Tree) prepare(p *piece) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.chunk != nil || p.retired {
		return nil
	}
	t.sealers <- struct{}{}
	defer func() { <-t.sealers }()
	return p.withPlain(func(plain []byte) error {
		return t.despiteFullDisk(func() error {
			chunk, err := t.seal(plain, &p.held)
			if err != nil {
				return err
			}
			if p.chunk = &chunk; chunk.fresh { // it needs no more than its pack took
				keep := min(p.held, pieceOverhead)
				t.ledger.Add(keep - p.held)
				p.held = keep
			}
			return nil
		})
	})
}

// unprepare forgets a chunk that turned out to be gone.
func (t *Tree) unprepare(p *piece) {
	p.mu.Lock()
	defer p.mu.Unlock()
	t.settle(*p.chunk)
	p.chunk = nil
}

// retire gives back all that a piece holds, once its file no longer lists it.
func (t *Tree) retire(p *piece) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.chunk != nil {
		t.settle(*p.chunk)
	}
	t.ledger.Add(p.borrowed - p.held)
	t.buffered.Add(-p.memory())
	p.log.Release()
	p.retired = true
}
