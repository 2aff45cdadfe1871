package pack

import (
	"bytes"
	"crypto/rand"
	"errors"
	"testing"

	"github.com/minio/minlz"

	"github.com/larderfs/larder/cache/internal/codec"
	"github.com/larderfs/larder/cache/internal/disk/disktest"
	"github.com/larderfs/larder/cache/internal/space"
	"github.com/larderfs/larder/crypto"
)

func TestFramesOpenOnlyAsWhatTheyWereSealedFor(t *testing.T) {
	plan := space.NewPlan(space.MinLimit)
	s, err := Open(disktest.New(t, t.TempDir()), crypto.NewMasterKey(), space.NewLedger(plan), plan.Pack)
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	plain := make([]byte, 3*FrameSize+10) // frames that compress, around one that does not
	rand.Read(plain[FrameSize : 2*FrameSize])
	chunk, err := s.Put(crypto.Sum{1}, plain, new(int64))
	moved, moveErr := s.Move(chunk, new(int64))
	if err := errors.Join(err, moveErr); err != nil || chunk.StoredSize() > FrameSize+200 {
		t.Fatalf("it takes %d bytes, with error %v", chunk.StoredSize(), err)
	}
	for first := range 4 {
		got := make([]byte, len(plain)-first*FrameSize)
		if err := s.ReadFrames(&moved, first, got); err != nil || !bytes.Equal(got, plain[first*FrameSize:]) {
			t.Errorf("from frame %d on it reads wrong, with error %v", first, err)
		}
	}
	if chunk.Sum[0]++; !errors.Is(s.Check(&chunk), codec.ErrDamaged) {
		t.Error("it opens as another chunk")
	}
}

func FuzzExpand(f *testing.F) {
	f.Add(minlz.TryEncode(nil, make([]byte, FrameSize), minlz.LevelFastest))
	f.Add(minlz.TryEncode(nil, make([]byte, FrameSize+1), minlz.LevelFastest))
	f.Add([]byte{0xff, 0xff, 0xff, 0xff, 0x0f})
	f.Fuzz(func(t *testing.T, short []byte) {
		plain := bytes.Repeat([]byte{0xaa}, FrameSize)
		if expand(plain, short) != nil {
			return
		}
		if want, err := minlz.Decode(nil, short); err != nil || !bytes.Equal(plain, want) {
			t.Errorf("it is accepted, and expands wrongly: %v", err)
		}
	})
}
