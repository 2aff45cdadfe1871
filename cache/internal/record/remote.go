package record

import (
	"github.com/larderfs/larder/cache/internal/archive"
	"github.com/larderfs/larder/cache/internal/codec"
	"github.com/larderfs/larder/cache/internal/pack"
)

// ID is an inode's identity on all machines: the token of the mount that made it, and its number there.
type ID struct{ Writer, Counter uint64 }

// Key is the identity's key in a table.
func (id ID) Key(table string) string { return Key(table, id.Writer, id.Counter) }

// IDFromKey is the inverse of [ID.Key].
func IDFromKey(key string) ID { return ID{Number(key, 0), Number(key, 1)} }

// Append adds: writer 8 | counter 8.
func (id ID) Append(b []byte) []byte {
	return be.AppendUint64(be.AppendUint64(b, id.Writer), id.Counter)
}

func readID(r *codec.Reader) ID { return ID{r.Uint64(), r.Uint64()} }

// Facet is a part of an inode that changes, and merges, on its own.
type Facet int

// The facets. Those before [Stamped] have a stamp.
const (
	Names Facet = iota
	Content
	// Rewrite is a change of content other than an append.
	Rewrite
	// Whole says that the changed slots have no marks, so that all must be sent.
	Whole
	Mode
	Owner
	Times
	Ctime
	Xattrs
	Facets

	Stamped = Whole
)

// Stamps holds the commits in which facets last changed. They stand in for a merge's common base, and for clocks.
type Stamps [Stamped]uint64

// Generation counts cuts, from 1.
type Generation uint32

// Mark says what the remote lacks of an inode that has a name.
type Mark struct {
	// Changed is the generation of each facet's last change, or 0 if it is sent.
	Changed [Facets]Generation
	// Born is the first generation whose cut can hold the inode, or 0 once it is published.
	Born Generation
	// HeldIn is the last generation whose cut left it out.
	HeldIn Generation
}

// Encode gives the fields in order, 4 bytes each.
func (m Mark) Encode() []byte {
	b := make([]byte, 0, 4*(Facets+2))
	for _, g := range append(m.Changed[:], m.Born, m.HeldIn) {
		b = be.AppendUint32(b, uint32(g))
	}
	return b
}

// DecodeMark is the inverse of [Mark.Encode].
func DecodeMark(b []byte) (m Mark, err error) {
	r := codec.NewReader(b)
	for i := range m.Changed {
		m.Changed[i] = Generation(r.Uint32())
	}
	m.Born, m.HeldIn = Generation(r.Uint32()), Generation(r.Uint32())
	return m, r.Finish("an unsent mark")
}

// Touch says that a slot, a name, an attribute or a chunk's place has changed, or that an inode was deleted.
type Touch struct {
	Generation Generation
	// Seen is a deleted inode's greatest stamp.
	Seen uint64
}

// Encode gives: generation 4 | seen 8.
func (t Touch) Encode() []byte {
	return be.AppendUint64(be.AppendUint32(nil, uint32(t.Generation)), t.Seen)
}

// DecodeTouch is the inverse of [Touch.Encode].
func DecodeTouch(b []byte) (Touch, error) {
	r := codec.NewReader(b)
	t := Touch{Generation(r.Uint32()), r.Uint64()}
	return t, r.Finish("an unsent mark")
}

// Attempt is the last cut that one of this cache's mounts has tried to publish.
type Attempt struct {
	Writer     uint64
	Generation Generation
}

// Head is how far the store has come with its remote.
type Head struct {
	// Number and Token are the last commit's that the store has made or read.
	Number uint64
	Token  archive.Token
	// Checkpoint is the last commit that promised one, and Epoch the last that retired anything.
	Checkpoint, Epoch uint64
	// Home names this cache, and its folder of partial files, on the remote.
	Home uint64
	// Joined is the commit that the cache started from.
	Joined uint64
	// Own is a commit of this cache that was found in a checkpoint which is not applied yet.
	Own uint64
	// Generation is the current one, and Acked the last that is known to be published.
	Generation, Acked Generation
	// Attempts has the latest mount first. Any of them may have got through.
	Attempts [8]Attempt
	// Joining says that a new cache has not read all commits yet.
	Joining bool
	// Unseeded says that the cache is older than its remote, so that inodes without a stamp are unsent.
	Unseeded bool
	// Retired says that some packs may be at the stage [Retired].
	Retired bool
}

// Encode gives:
//
//	number 8 | token 16 | checkpoint, epoch, home, joined, own 8 each | generation, acked 4 each |
//	8 attempts: writer 8, generation 4 | joining, unseeded, retired 1 each
func (h *Head) Encode() []byte {
	b := append(be.AppendUint64(nil, h.Number), h.Token[:]...)
	for _, v := range [...]uint64{h.Checkpoint, h.Epoch, h.Home, h.Joined, h.Own} {
		b = be.AppendUint64(b, v)
	}
	b = be.AppendUint32(be.AppendUint32(b, uint32(h.Generation)), uint32(h.Acked))
	for _, a := range h.Attempts {
		b = be.AppendUint32(be.AppendUint64(b, a.Writer), uint32(a.Generation))
	}
	return append(b, bits(h.Joining), bits(h.Unseeded), bits(h.Retired))
}

// DecodeHead is the inverse of [Head.Encode].
func DecodeHead(b []byte) (Head, error) {
	r := codec.NewReader(b)
	h := Head{Number: r.Uint64()}
	r.Fill(h.Token[:])
	h.Checkpoint, h.Epoch, h.Home, h.Joined, h.Own = r.Uint64(), r.Uint64(), r.Uint64(), r.Uint64(), r.Uint64()
	h.Generation, h.Acked = Generation(r.Uint32()), Generation(r.Uint32())
	for i := range h.Attempts {
		h.Attempts[i] = Attempt{r.Uint64(), Generation(r.Uint32())}
	}
	h.Joining, h.Unseeded, h.Retired = r.Varint(1) == 1, r.Varint(1) == 1, r.Varint(1) == 1
	return h, r.Finish("the record of the last commit")
}

// bits packs flags, the first lowest.
func bits(flags ...bool) (b byte) {
	for i, set := range flags {
		if set {
			b |= 1 << i
		}
	}
	return b
}

// Machine is a cache's last commit that published a cut.
type Machine struct {
	Attempt
	Number uint64
	Token  archive.Token
	Host   string
}

// Encode gives: writer 8 | generation 4 | number 8 | token 16 | host.
func (m Machine) Encode() []byte {
	b := be.AppendUint64(be.AppendUint32(be.AppendUint64(nil, m.Writer), uint32(m.Generation)), m.Number)
	return append(append(b, m.Token[:]...), m.Host...)
}

// DecodeMachine is the inverse of [Machine.Encode].
func DecodeMachine(b []byte) (Machine, error) {
	r := codec.NewReader(b)
	m := Machine{Attempt: Attempt{r.Uint64(), Generation(r.Uint32())}, Number: r.Uint64()}
	r.Fill(m.Token[:])
	m.Host = string(r.Rest())
	return m, r.Finish("a machine's record")
}

// Hold keeps a pack from being retired, for a mount whose files in it are not published.
type Hold struct {
	Home, Writer uint64
	Pack         pack.ID
}

// Key is the hold's key. It has no value.
func (h Hold) Key() string { return Key(HoldTable, h.Home, h.Writer) + string(h.Pack[:]) }

// HoldFromKey is the inverse of [Hold.Key].
func HoldFromKey(key string) Hold {
	return Hold{Number(key, 0), Number(key, 1), pack.ID([]byte(key[17:]))}
}

// IsNoteKey says whether a key from a commit's notes is well-formed.
func IsNoteKey(key string) bool {
	return (len(key) == 33 && key[:1] == HoldTable) || (len(key) == 9 && key[:1] == MachineTable)
}

// DecodeNumber reads a record that is one number.
func DecodeNumber(b []byte) (uint64, error) {
	r := codec.NewReader(b)
	n := r.Uint64()
	return n, r.Finish("an inode's number")
}
