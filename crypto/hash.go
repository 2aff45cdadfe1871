package crypto

import (
	"sync"

	"lukechampine.com/blake3"
)

// Sum is a keyed BLAKE3 hash. 128 bits are enough, since nobody can search
// for a collision without the key.
type Sum [16]byte

// Hasher computes keyed hashes. It is safe for concurrent use.
type Hasher struct{ states sync.Pool }

// Hasher derives the hasher for a purpose.
func (k *MasterKey) Hasher(purpose string) *Hasher {
	key := k.derive(purpose, nil)
	return &Hasher{sync.Pool{New: func() any { return blake3.New(len(Sum{}), key) }}}
}

// Sum hashes data.
func (h *Hasher) Sum(data []byte) (sum Sum) {
	state := h.states.Get().(*blake3.Hasher)
	_, _ = state.Write(data) // a hash never fails
	state.Sum(sum[:0])
	state.Reset()
	h.states.Put(state)
	return sum
}
