package tier

import (
	"bytes"
	"crypto/rand"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larderfs/larder/cache/internal/pack"
)

// slowDisk serves every chunk from the same bytes.
type slowDisk []byte

func (d slowDisk) ReadFrames(_ *pack.Chunk, first int, dst []byte) error {
	time.Sleep(time.Millisecond)
	copy(dst, d[first*pack.FrameSize:])
	return nil
}

func TestAFindFillsMemoryAndTheOldestLeaves(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const frame = pack.FrameSize
		content := make(slowDisk, 4*frame+100)
		rand.Read(content)
		chain, chunk := NewChain(3*(frame+nodeOverhead), content, nil), &pack.Chunk{Length: uint32(len(content))}
		read := func(offset, length int) {
			got := make([]byte, length)
			if err := chain.Read(t.Context(), chunk, offset, got, false); err != nil || !bytes.Equal(got, content[offset:][:length]) {
				t.Errorf("%d bytes at %d read wrong, with error %v", length, offset, err)
			}
		}
		want := func(when string, memory, disk int64) {
			t.Helper()
			if s := chain.Stats(); s.Memory != (Counts{memory, disk}) || s.Disk != (Counts{disk, 0}) {
				t.Fatalf("%s: %+v, want %d frames from memory and %d from disk", when, s, memory, disk)
			}
		}
		var readers sync.WaitGroup
		for range 5 {
			readers.Go(func() { read(frame+5, 10) })
		}
		readers.Wait()
		want("five readers at once", 4, 1)
		read(10, 3*frame-20)
		want("around a held frame", 5, 3)
		read(0, 1)
		read(4*frame, 100) // evicts frame 1
		read(0, 1)
		read(2*frame, 1)
		want("the recently used stay", 8, 4)
		read(frame, 1)
		want("the oldest left", 8, 5)
		chain.Forget(chunk.Sum, len(content))
		read(frame, 1)
		want("a removed chunk left", 8, 6)
	})
}
