package tree

import (
	"maps"
	"math/rand/v2"
	"testing"

	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/cache/internal/record"
)

// layOut returns the chunk and the offset that each block comes from, and the frames that are opened.
func layOut(extents []record.Extent, block int) (sources map[int][2]int, frames map[[2]int]bool) {
	sources, frames = map[int][2]int{}, map[[2]int]bool{}
	for _, e := range extents {
		for at := 0; at < e.Len(); at += block {
			sources[e.Start+at] = [2]int{int(e.Chunk.Sum[0]), e.Offset + at}
			frames[[2]int{int(e.Chunk.Sum[0]), (e.Offset + at) / pack.FrameSize}] = true
		}
	}
	return sources, frames
}

func TestBridgingPatchesReadsTheSameBytesFromTheSameFrames(t *testing.T) {
	const block = pack.FrameSize / 8
	saved := 0
	for seed := range uint64(2000) {
		random := rand.New(rand.NewPCG(seed, 0))
		var data record.Extents
		for at := 0; len(data) < 12; {
			at += block * (random.IntN(8) / 7)
			e := record.Extent{Start: at, End: at + block*(1+random.IntN(6)), Offset: at + block*(random.IntN(6)/5)}
			e.Chunk.Sum[0] = byte(1 + random.IntN(3))
			data, at = append(data, e), e.End
		}
		joined := bridgePatches(data)
		wantSources, wantFrames := layOut(data, block)
		if sources, frames := layOut(joined, block); !maps.Equal(sources, wantSources) || !maps.Equal(frames, wantFrames) {
			t.Fatalf("seed %d: %v became %v", seed, data, joined)
		}
		saved += len(data) - len(joined)
	}
	if saved < 2000 {
		t.Errorf("only %d reads were saved", saved)
	}
}
