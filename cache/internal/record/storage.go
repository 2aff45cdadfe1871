package record

import (
	"github.com/larderfs/larder/cache/internal/codec"
	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/crypto"
)

// Chunk says where a chunk is, and how many slots use it.
type Chunk struct {
	pack.Chunk
	References uint64
}

// How a chunk's frames are compressed.
const (
	compressionNone = iota
	compressionMinLZ
)

// Encode gives:
//
//	references 8 | pack 16 | offset 4 | length 4 | compression 1 | with MinLZ, each frame's size 2
func (c *Chunk) Encode() []byte {
	b := append(be.AppendUint64(make([]byte, 0, 33+2*len(c.Frames)), c.References), c.Pack[:]...)
	b = be.AppendUint32(be.AppendUint32(b, c.Offset), c.Length)
	if c.Frames == nil {
		return append(b, compressionNone)
	}
	b = append(b, compressionMinLZ)
	for _, size := range c.Frames {
		b = be.AppendUint16(b, size)
	}
	return b
}

// DecodeChunk is the inverse of [Chunk.Encode].
func DecodeChunk(sum crypto.Sum, b []byte) (Chunk, error) {
	r := codec.NewReader(b)
	c := Chunk{Chunk: pack.Chunk{Sum: sum}, References: r.Uint64()}
	r.Fill(c.Pack[:])
	c.Offset, c.Length = r.Uint32(), r.Uint32()
	compression := r.Uint8()
	r.Require(c.Length > 0 && c.Length <= pack.MaxChunkSize && compression <= compressionMinLZ)
	if compression == compressionMinLZ {
		r.Require(r.More())
		for i := 0; r.More(); i++ {
			size := r.Uint16()
			r.Require(size > 0 && int(size) <= c.PlainSize(i))
			c.Frames = append(c.Frames, size)
		}
		r.Require(len(c.Frames) == pack.FrameCount(int(c.Length)))
	}
	return c, r.Finish("a chunk's record")
}

// DecodePlace returns the chunk that a record of the place table names.
func DecodePlace(b []byte) (sum crypto.Sum, err error) {
	r := codec.NewReader(b)
	r.Fill(sum[:])
	return sum, r.Finish("a place's record")
}

// Stage is how far a pack has come on its way to the remote.
type Stage uint8

// The stages, in order.
const (
	Unsent Stage = iota
	Uploaded
	// Retired means that gc is going to delete it from the remote, or has, though it is needed here.
	Retired
	// Committed means that commits account for all that rests on it, so that it may be evicted.
	Committed
	// Lost means that gc deleted it before this machine said that it needs it.
	Lost
)

// Pack is the use of a pack. Its record goes with its last chunk.
type Pack struct {
	// Live is the stored size of the chunks in it.
	Live int64
	// End is the end of the last chunk that was ever recorded in it, and once it is sent its size.
	End   int64
	Stage Stage
	Tag   pack.Tag
	// Needed is the last generation in which a write came to rest on it.
	Needed Generation
}

// Sent says where a pack that is not [Unsent] is on the remote.
func (p Pack) Sent(id pack.ID) pack.Sent { return pack.Sent{ID: id, Tag: p.Tag, Size: p.End} }

// Encode gives: live 8 | end 8 | stage 1 | tag 8 | needed 4.
func (p Pack) Encode() []byte {
	return be.AppendUint32(append(append(appendSizes(p.Live, p.End), byte(p.Stage)), p.Tag[:]...), uint32(p.Needed))
}

// DecodePack is the inverse of [Pack.Encode].
func DecodePack(b []byte) (Pack, error) {
	r := codec.NewReader(b)
	p := Pack{Live: r.Size(), End: r.Size(), Stage: Stage(r.Varint(uint64(Lost)))}
	r.Fill(p.Tag[:])
	p.Needed = Generation(r.Uint32())
	return p, r.Finish("a pack's record")
}

// Waste marks a slot whose chunks hold bytes that it no longer shows.
type Waste struct{ Dead, Live int64 }

// Encode gives: dead 8 | live 8.
func (w Waste) Encode() []byte { return appendSizes(w.Dead, w.Live) }

// DecodeWaste is the inverse of [Waste.Encode].
func DecodeWaste(b []byte) (Waste, error) {
	r := codec.NewReader(b)
	w := Waste{Dead: r.Size(), Live: r.Size()}
	return w, r.Finish("a slot's waste record")
}

// Totals is the counters of the whole store.
type Totals struct {
	NextInode, Inodes int64
	// Clock is the greatest Inode.Used.
	Clock int64
	// Stored is the live bytes of all packs.
	Stored int64
	// Reserved is the bytes that files have reserved and not written.
	Reserved  int64
	Evictions int64
	// Limit is the size limit that the store was last fitted to.
	Limit int64
	// Marks counts the inodes, deletions and moves of chunks that are unsent.
	Marks int64
}

// Encode gives the fields in order, 8 bytes each.
func (t *Totals) Encode() []byte {
	return appendSizes(t.NextInode, t.Inodes, t.Clock, t.Stored, t.Reserved, t.Evictions, t.Limit, t.Marks)
}

// DecodeTotals is the inverse of [Totals.Encode].
func DecodeTotals(b []byte) (Totals, error) {
	r := codec.NewReader(b)
	t := Totals{r.Size(), r.Size(), r.Size(), r.Size(), r.Size(), r.Size(), r.Size(), r.Size()}
	return t, r.Finish("the record of totals")
}

func appendSizes(sizes ...int64) []byte {
	b := make([]byte, 0, 8*len(sizes))
	for _, size := range sizes {
		b = be.AppendUint64(b, uint64(size))
	}
	return b
}
