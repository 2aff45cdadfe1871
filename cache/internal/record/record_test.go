package record

import (
	"io"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/larderfs/larder/cache/internal/archive"
	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/crypto"
)

// fuzzCodec checks that each seed survives a round trip, and that so does whatever the decoder accepts.
func fuzzCodec[T any](f *testing.F, encode func(T) []byte, decode func([]byte) (T, error), seeds ...T) {
	f.Helper()
	survives := func(t testing.TB, value T) {
		if again, err := decode(encode(value)); err != nil || !reflect.DeepEqual(again, value) {
			t.Errorf("%+v comes back as %+v, with error %v", value, again, err)
		}
	}
	for _, seed := range seeds {
		survives(f, seed)
		for data := encode(seed); len(data) > 0; data = data[:len(data)*3/4] {
			f.Add(data)
		}
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if value, err := decode(data); err == nil {
			survives(t, value)
		}
	})
}

func FuzzInode(f *testing.F) {
	fuzzCodec(f, func(n Inode) []byte { return n.Encode() }, DecodeInode, Inode{
		Mode: 1, UID: 2, GID: 3, Links: 4, Device: 5, Xattrs: 6, Size: 7, Allocated: 8, Slots: 9, Used: 10,
		Atime: time.Unix(-1<<40, 1), Mtime: time.Unix(1<<40, 999_999_999), Ctime: time.Unix(0, 0),
		Home: Link{11, crypto.Sum{12}}, ID: ID{13, 14}, Stamps: Stamps{15, 16, 17}, Damaged: true, Trimming: true, Reserves: true, SHA256: make([]byte, 32), Target: "a/\xff",
	})
}

func FuzzEntry(f *testing.F) {
	fuzzCodec(f, Entry.Encode, DecodeEntry, Entry{Inode: 1 << 40, Type: 0o120000, Name: "n\xffme"})
}

func FuzzXattr(f *testing.F) {
	fuzzCodec(f, Xattr.Encode, DecodeXattr, Xattr{"user.a", []byte("value")}, Xattr{"user.b", []byte{}})
}

func FuzzSlot(f *testing.F) {
	a, b := ChunkRef{crypto.Sum{1}, 1000}, ChunkRef{crypto.Sum{2}, SlotSize}
	fuzzCodec(f, Slot.Encode, DecodeSlot,
		Slot{Gap: 1 << 40, Extents: Extents{{0, 10, a, 5}, Reserve(10, 50), {60, 70, b, 0}, {SlotSize - 1, SlotSize, a, 999}}})
}

func FuzzChunk(f *testing.F) {
	fuzzCodec(f, func(c Chunk) []byte { return c.Encode() }, func(b []byte) (Chunk, error) { return DecodeChunk(crypto.Sum{}, b) },
		Chunk{pack.Chunk{Pack: pack.ID{1}, Offset: 2, Length: SlotSize}, 3},
		Chunk{pack.Chunk{Length: pack.FrameSize + 100, Frames: []uint16{pack.FrameSize, 20}}, 1})
}

func FuzzPlace(f *testing.F) {
	fuzzCodec(f, func(s crypto.Sum) []byte { return s[:] }, DecodePlace, crypto.Sum{1, 2})
}

func FuzzPack(f *testing.F) {
	fuzzCodec(f, Pack.Encode, DecodePack, Pack{1, 2, Committed, pack.Tag{3}, 4})
}
func FuzzWaste(f *testing.F) { fuzzCodec(f, Waste.Encode, DecodeWaste, Waste{1, 2}) }

func FuzzTotals(f *testing.F) {
	fuzzCodec(f, func(t Totals) []byte { return t.Encode() }, DecodeTotals, Totals{1, 2, 3, 4, 5, 6, 7, 8})
}

func FuzzMark(f *testing.F) {
	fuzzCodec(f, Mark.Encode, DecodeMark, Mark{[Facets]Generation{1, Xattrs: 2}, 3, 4})
}

func FuzzTouch(f *testing.F) { fuzzCodec(f, Touch.Encode, DecodeTouch, Touch{1, 2}) }

func FuzzMachine(f *testing.F) {
	fuzzCodec(f, Machine.Encode, DecodeMachine, Machine{Attempt{1, 2}, 3, archive.Token{4}, "host"})
}

func FuzzHead(f *testing.F) {
	fuzzCodec(f, func(h Head) []byte { return h.Encode() }, DecodeHead,
		Head{1, archive.Token{2}, 3, 4, 5, 6, 11, 7, 8, [8]Attempt{7: {9, 10}}, true, false, true})
}

func FuzzItem(f *testing.F) {
	chunk := pack.Chunk{Sum: crypto.Sum{1}, Pack: pack.ID{2}, Offset: 3, Length: 100}
	node := &Node{
		ID: ID{1, 2}, Scope: All, Coverage: ChangedSlots, Damaged: true, Stamps: Stamps{3, ThisCommit, 4}, Mode: 5, UID: 6, GID: 7, Device: 8, Size: 9,
		Atime: time.Unix(1, 2), Mtime: time.Unix(3, 4), Ctime: time.Unix(5, 6), Target: "t",
		Names: []Name{{ID{7, 8}, "n\xff"}}, Xattrs: []Xattr{{"user.a", []byte("b")}},
		Slots: []PlacedSlot{{1, Extents{{0, 10, ChunkRef{chunk.Sum, 100}, 5}}, []pack.Chunk{chunk}}, {Number: 9}},
	}
	fuzzCodec(f, func(item Item) []byte { return item.AppendTo(nil) }, func(b []byte) (Item, error) {
		item, length, err := CutItem(b)
		if length == 0 {
			return item, io.ErrUnexpectedEOF
		}
		return item, err
	}, Item{Node: node}, Item{Moved: &chunk}, Item{Gone: &ID{1, 2}})
}

func TestExtentsMatchAByteMap(t *testing.T) {
	type source struct{ chunk, offset int }
	random := rand.New(rand.NewPCG(1, 1))
	var extents Extents
	want := make([]source, 64)
	for range 5000 {
		start := random.IntN(len(want))
		end := start + 1 + random.IntN(min(12, len(want)-start))
		chunk, offset := random.IntN(3), start+random.IntN(2)
		if clear(want[start:end]); chunk == 0 {
			extents = extents.Cut(start, end)
		} else {
			extents = extents.Put(Extent{start, end, ChunkRef{Length: chunk}, offset})
			for i := start; i < end; i++ {
				want[i] = source{chunk, offset + i - start}
			}
		}
		got := make([]source, len(want))
		for i, e := range extents {
			if i > 0 && (extents[i-1].End > e.Start || extents[i-1].continuesIn(e)) {
				t.Fatalf("%v overlap, or should be one", extents)
			}
			for at := e.Start; at < e.End; at++ {
				got[at] = source{e.Chunk.Length, e.Offset + at - e.Start}
			}
		}
		data, _ := extents.Sizes()
		if _, holes := extents.Holes(0, len(want)).Sizes(); !slices.Equal(got, want) || int(data+holes) != len(want) {
			t.Fatalf("the extents show %v, want %v", got, want)
		}
	}
}
