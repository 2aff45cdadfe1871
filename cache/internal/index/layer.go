package index

import (
	"encoding/binary"

	"github.com/tidwall/btree"

	"github.com/larderfs/larder/cache/internal/codec"
	"github.com/larderfs/larder/crypto"
)

const (
	maxKeySize   = 64
	maxValueSize = 200 << 10
)

// Change is a record's new value, nil if it was deleted.
type Change struct {
	Key   string
	Value []byte

	placement Placement
}

// AppendTo adds the change to a journal payload, which keeps placements so that a
// replay asks for no more room than was granted.
//
//	placement 1 | key length varint | key | value length + 1 varint, 0 to delete | value
func (c Change) AppendTo(payload []byte) []byte {
	payload = append(payload, byte(c.placement))
	payload = append(binary.AppendUvarint(payload, uint64(len(c.Key))), c.Key...)
	if c.Value == nil {
		return append(payload, 0)
	}
	return append(binary.AppendUvarint(payload, uint64(len(c.Value))+1), c.Value...)
}

// DecodeChanges is the inverse of [Change.AppendTo]. The values are parts of payload.
func DecodeChanges(payload []byte) ([]Change, error) {
	var changes []Change
	r := codec.NewReader(payload)
	for r.More() {
		c := Change{placement: Placement(r.Uint8()), Key: string(r.Bytes(r.Varint(maxKeySize)))}
		r.Require(c.Key != "" && c.placement <= SameSize)
		if length := r.Varint(maxValueSize + 1); length > 0 {
			c.Value = r.Bytes(length - 1)
		}
		changes = append(changes, c)
	}
	return changes, r.Finish("a journal record")
}

// layer holds the changes of a stretch of the journal, until they are folded.
type layer struct {
	records map[string]version
	// keys orders the records, for scans. Most changes are to a key that it has.
	keys btree.Set[string]
	cost cost
	// end is the journal record after its last, set when it is frozen.
	end uint64
}

type version struct {
	value []byte
	// serial is the transaction that wrote it.
	serial uint64
	// placement is the costliest that this transaction gave it.
	placement Placement
	// maySplit says that cost counts a page for this key.
	maySplit bool
}

// cost bounds what folding a layer adds to the file.
type cost struct {
	splits int64
	bytes  int64
	// journaled is the payload bytes, which also bound the layer's memory.
	journaled int64
}

// growth is the worst case for a file with this much in use: a scattered
// record can split a full page, but each page only once, and new bytes can
// end in pages that are a third full.
func (c cost) growth(inUse int64) int64 { return min(c.splits*pageSize, inUse) + 3*c.bytes }

// set stores a change, and returns the version that it replaces.
func (l *layer) set(key string, value []byte, placement Placement, serial uint64) (old version, had bool) {
	old, had = l.records[key]
	now := version{value: value, serial: serial, placement: placement, maySplit: old.maySplit}
	if had && old.serial == serial {
		now.placement = min(placement, old.placement)
	}
	if value != nil && placement != SameSize {
		if placement == Scattered && !now.maySplit {
			now.maySplit = true
			l.cost.splits++
		}
		l.cost.bytes += int64(elementSize + len(key) + crypto.BoxOverhead + len(value))
	}
	l.put(key, now, had)
	return old, had
}

func (l *layer) put(key string, v version, had bool) {
	if l.records == nil {
		l.records = map[string]version{}
	}
	if l.records[key] = v; !had {
		l.keys.Insert(key)
	}
}
