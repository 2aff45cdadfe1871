package record

import (
	"github.com/larderfs/larder/cache/internal/archive"
	"github.com/larderfs/larder/cache/internal/codec"
)

// Head is how far the store has come with its remote.
type Head struct {
	// Number and Token are the last commit's that the store has made or read.
	Number uint64
	Token  archive.Token
	// Checkpoint is the last full commit, 0 while the remote has none of this store's records.
	Checkpoint uint64
	// Generation counts cuts. A mark says in which one its record last changed.
	Generation uint64
	// Attempts are the latest tries at the next number, any of which may have got through.
	Attempts [8]archive.Token
	// Importing says that commits are half applied, so that the records are no consistent state.
	Importing bool
}

// Encode gives: number 8 | token 16 | checkpoint 8 | generation 8 | attempts 8 × 16 | importing 1.
func (h *Head) Encode() []byte {
	b := be.AppendUint64(be.AppendUint64(append(be.AppendUint64(nil, h.Number), h.Token[:]...), h.Checkpoint), h.Generation)
	for _, token := range h.Attempts {
		b = append(b, token[:]...)
	}
	return appendBool(b, h.Importing)
}

// DecodeHead is the inverse of [Head.Encode].
func DecodeHead(b []byte) (Head, error) {
	r := codec.NewReader(b)
	h := Head{Number: r.Uint64()}
	r.Fill(h.Token[:])
	h.Checkpoint, h.Generation = r.Uint64(), r.Uint64()
	for i := range h.Attempts {
		r.Fill(h.Attempts[i][:])
	}
	h.Importing = r.Varint(1) == 1
	return h, r.Finish("the record of the last commit")
}

// Mark says that a shared record has changed since the last commit.
type Mark struct {
	Generation uint64
	// New says that the record was made in that generation: if it goes in the same, the remote need never know.
	New bool
}

// Encode gives: generation 8 | new 1.
func (m Mark) Encode() []byte { return appendBool(be.AppendUint64(nil, m.Generation), m.New) }

// DecodeMark is the inverse of [Mark.Encode].
func DecodeMark(b []byte) (Mark, error) {
	r := codec.NewReader(b)
	m := Mark{Generation: r.Uint64(), New: r.Varint(1) == 1}
	return m, r.Finish("an unsent mark")
}

func appendBool(b []byte, set bool) []byte {
	if set {
		return append(b, 1)
	}
	return append(b, 0)
}

// SharedTables are those that commits hold, in their order. The others follow from them, or are this machine's own.
const SharedTables = ChunkTable + EntryTable + InodeTable + LinkTable + PackTable + SlotTable + XattrTable

// IsSharedKey says whether a key from a commit is well-formed.
func IsSharedKey(key string) bool { return key != "" && sharedKeySizes[key[0]] == len(key) }

var sharedKeySizes = func() (sizes [256]int) {
	for _, table := range Tables() {
		for i := range len(SharedTables) {
			if SharedTables[i] == table.Prefix {
				sizes[table.Prefix] = table.KeySize
			}
		}
	}
	return sizes
}()

// Shared returns a record as a commit holds it: with zeros for what is derived or local.
func Shared(key string, value []byte) ([]byte, error) {
	if value == nil {
		return nil, nil
	}
	switch key[:1] {
	case InodeTable:
		n, err := DecodeInode(value)
		n.Used, n.SHA256 = 0, nil
		return n.Encode(), err
	case ChunkTable:
		c, err := DecodeChunk(ChunkSum(key), value)
		c.References = 0
		return c.Encode(), err
	case PackTable:
		p, err := DecodePack(value)
		return Pack{End: p.End, Tag: p.Tag}.Encode(), err
	}
	return value, nil
}
