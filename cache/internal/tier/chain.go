// Package tier reads chunks through the chain memory → disk. A miss goes down,
// and a find fills the tier above.
package tier

import (
	"sync"
	"sync/atomic"

	"github.com/larderfs/larder/cache/internal/buffer"
	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/crypto"
)

// Disk is the tier below memory.
type Disk interface {
	// ReadFrames verifies whole frames, from first on, into dst.
	ReadFrames(c *pack.Chunk, first int, dst []byte) error
}

// Counts says how many frames a tier had, and how many it had not.
type Counts struct{ Hits, Misses int64 }

// Stats describes the chain since it was made.
type Stats struct{ Memory, Disk Counts }

// Chain is safe for concurrent use.
type Chain struct {
	memory *memory
	disk   Disk

	memoryHits, diskHits, diskMisses atomic.Int64

	mu      sync.Mutex
	fetches map[frameKey]chan struct{} // by their first frame
}

// NewChain puts a memory tier of this many bytes above disk.
func NewChain(memoryLimit int64, disk Disk) *Chain {
	return &Chain{memory: newMemory(memoryLimit), disk: disk, fetches: map[frameKey]chan struct{}{}}
}

// Read fills dst with the chunk's bytes from offset on.
func (ch *Chain) Read(c *pack.Chunk, offset int, dst []byte) error {
	for len(dst) > 0 {
		key, skip := frameKey{c.Sum, offset / pack.FrameSize}, offset%pack.FrameSize
		n := min(len(dst), pack.FrameSize-skip)
		if ch.memory.read(key, skip, dst[:n]) {
			ch.memoryHits.Add(1)
		} else {
			for n < len(dst) && !ch.memory.has(frameKey{c.Sum, (offset + n) / pack.FrameSize}) {
				n = min(len(dst), n+pack.FrameSize)
			}
			if !ch.lead(key) {
				continue
			}
			err := ch.fetch(c, key.frame, skip, dst[:n])
			ch.finish(key)
			if err != nil {
				return err
			}
		}
		offset, dst = offset+n, dst[n:]
	}
	return nil
}

// lead claims a fetch, or waits for the same one that is under way and returns false.
func (ch *Chain) lead(key frameKey) bool {
	ch.mu.Lock()
	done, underWay := ch.fetches[key]
	if !underWay {
		ch.fetches[key] = make(chan struct{})
	}
	ch.mu.Unlock()
	if underWay {
		<-done
	}
	return !underWay
}

func (ch *Chain) finish(key frameKey) {
	ch.mu.Lock()
	defer ch.mu.Unlock()
	close(ch.fetches[key])
	delete(ch.fetches, key)
}

// fetch reads the frames that hold dst, which starts skip bytes into the frame first.
func (ch *Chain) fetch(c *pack.Chunk, first, skip int, dst []byte) error {
	count := pack.FrameCount(skip + len(dst))
	size := min(count*pack.FrameSize, int(c.Length)-first*pack.FrameSize)
	frames := dst
	if size != len(dst) {
		whole := buffer.Get(size)
		defer whole.Release()
		frames = whole.B
	}
	if err := ch.disk.ReadFrames(c, first, frames); err != nil {
		ch.diskMisses.Add(int64(count))
		return err
	}
	ch.diskHits.Add(int64(count))
	for i := range count {
		ch.memory.add(frameKey{c.Sum, first + i}, frames[i*pack.FrameSize:][:c.PlainSize(first+i)])
	}
	if size != len(dst) {
		copy(dst, frames[skip:])
	}
	return nil
}

// Forget drops a chunk that was removed below.
func (ch *Chain) Forget(chunk crypto.Sum, length int) { ch.memory.drop(chunk, length) }

// Stats reports the counters.
func (ch *Chain) Stats() Stats {
	disk := Counts{ch.diskHits.Load(), ch.diskMisses.Load()}
	return Stats{
		Memory: Counts{ch.memoryHits.Load(), disk.Hits + disk.Misses},
		Disk:   disk,
	}
}
