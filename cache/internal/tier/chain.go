// Package tier reads chunks through the chain memory → disk → remote. A miss
// goes down, and a find fills the tiers above.
package tier

import (
	"cmp"
	"context"
	"sync"
	"sync/atomic"

	"github.com/larderfs/larder/cache/internal/buffer"
	"github.com/larderfs/larder/cache/internal/codec"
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
type Stats struct{ Memory, Disk, Remote Counts }

// Chain is safe for concurrent use.
type Chain struct {
	memory *memory
	disk   Disk
	remote *Remote // nil if there is none

	*counters

	mu      sync.Mutex
	fetches map[frameKey]chan struct{} // by their first frame
}

type counters struct {
	memoryHits, diskHits, diskMisses, remoteHits, remoteMisses atomic.Int64
}

// NewChain puts a memory tier of this many bytes above disk, and remote, which may be nil, below.
func NewChain(memoryLimit int64, disk Disk, remote *Remote) *Chain {
	return &Chain{memory: newMemory(memoryLimit), disk: disk, remote: remote, counters: &counters{}, fetches: map[frameKey]chan struct{}{}}
}

// Over returns a chain with the same memory and counters above another disk, and no remote.
func (ch *Chain) Over(disk Disk) *Chain {
	return &Chain{memory: ch.memory, disk: disk, counters: ch.counters, fetches: map[frameKey]chan struct{}{}}
}

// Read fills dst with the chunk's bytes from offset on. ctx ends only a wait
// for the remote. With passing, as in a long scan, memory keeps nothing.
func (ch *Chain) Read(ctx context.Context, c *pack.Chunk, offset int, dst []byte, passing bool) error {
	for len(dst) > 0 {
		key, skip := frameKey{c.Sum, offset / pack.FrameSize}, offset%pack.FrameSize
		n := min(len(dst), pack.FrameSize-skip)
		if ch.memory.read(key, skip, dst[:n]) {
			ch.memoryHits.Add(1)
		} else {
			for n < len(dst) && !ch.memory.has(frameKey{c.Sum, (offset + n) / pack.FrameSize}) {
				n = min(len(dst), n+pack.FrameSize)
			}
			leads, err := ch.lead(ctx, key)
			if leads {
				err = ch.fetch(ctx, c, key.frame, skip, dst[:n], passing)
				ch.finish(key)
			} else {
				n = 0
			}
			if err != nil {
				return err
			}
		}
		offset, dst = offset+n, dst[n:]
	}
	return nil
}

// lead claims a fetch, or waits for the same one that is under way and returns false.
func (ch *Chain) lead(ctx context.Context, key frameKey) (bool, error) {
	ch.mu.Lock()
	done, underWay := ch.fetches[key]
	if !underWay {
		ch.fetches[key] = make(chan struct{})
	}
	ch.mu.Unlock()
	if !underWay {
		return true, nil
	}
	select {
	case <-done:
		return false, nil
	case <-ctx.Done():
		return false, ctx.Err()
	}
}

func (ch *Chain) finish(key frameKey) {
	ch.mu.Lock()
	defer ch.mu.Unlock()
	close(ch.fetches[key])
	delete(ch.fetches, key)
}

// fetch reads the frames that hold dst, which starts skip bytes into the frame first.
func (ch *Chain) fetch(ctx context.Context, c *pack.Chunk, first, skip int, dst []byte, passing bool) error {
	count := pack.FrameCount(skip + len(dst))
	size := min(count*pack.FrameSize, int(c.Length)-first*pack.FrameSize)
	frames := dst
	if size != len(dst) {
		whole := buffer.Get(size)
		defer whole.Release()
		frames = whole.B
	}
	if err := ch.readBelow(ctx, c, first, frames); err != nil {
		return err
	}
	for i := 0; i < count && !passing; i++ {
		ch.memory.add(frameKey{c.Sum, first + i}, frames[i*pack.FrameSize:][:c.PlainSize(first+i)])
	}
	if size != len(dst) {
		copy(dst, frames[skip:])
	}
	return nil
}

func (ch *Chain) readBelow(ctx context.Context, c *pack.Chunk, first int, dst []byte) error {
	count := pack.FrameCount(len(dst))
	at := c.FrameRange(first, first+count)
	err := errAbsent
	if ch.remote == nil || ch.remote.packs.Holds(at) {
		err = ch.disk.ReadFrames(c, first, dst)
	}
	if ch.remote != nil {
		defer ch.remote.packs.Use(at, false)
	}
	if err == nil {
		ch.diskHits.Add(int64(count))
		return nil
	}
	if ch.diskMisses.Add(int64(count)); ch.remote == nil {
		return err
	}
	switch sent, remoteErr := ch.remote.readFrames(ctx, c, first, dst); {
	case !sent:
		return cmp.Or(remoteErr, err)
	case remoteErr != nil:
		ch.remoteMisses.Add(int64(count))
		return remoteErr
	}
	ch.remoteHits.Add(int64(count))
	return nil
}

var errAbsent = codec.Damaged("a pack", "part of it is neither here nor on the remote")

// Forget drops a chunk that was removed below.
func (ch *Chain) Forget(chunk crypto.Sum, length int) { ch.memory.drop(chunk, length) }

// Stats reports the counters.
func (ch *Chain) Stats() Stats {
	disk := Counts{ch.diskHits.Load(), ch.diskMisses.Load()}
	return Stats{
		Memory: Counts{ch.memoryHits.Load(), disk.Hits + disk.Misses},
		Disk:   disk,
		Remote: Counts{ch.remoteHits.Load(), ch.remoteMisses.Load()},
	}
}
