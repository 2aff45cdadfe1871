package crypto

import (
	"crypto/rand"
	"encoding/binary"
	"errors"

	"golang.org/x/crypto/argon2"
)

// ErrWrongSecret means that a wrapped key does not open with the given secret.
var ErrWrongSecret = errors.New("wrong key or passphrase")

var errBadWrapping = errors.New("the wrapped key is malformed")

// Cost is the Argon2id work that one guess at a secret takes.
type Cost struct {
	// Passes is from 1 to 16.
	Passes uint8
	// Lanes is at least 1.
	Lanes uint8
	// MemoryKiB is from 8 KiB to 1 GiB.
	MemoryKiB uint32
}

// DefaultCost is the second recommendation of RFC 9106.
func DefaultCost() Cost { return Cost{Passes: 3, Lanes: 4, MemoryKiB: 64 << 10} }

// The upper bounds keep a forged file from tying up the machine.
func (c Cost) valid() bool {
	return c.Passes >= 1 && c.Passes <= 16 && c.Lanes >= 1 && c.MemoryKiB >= 8 && c.MemoryKiB <= 1<<20
}

// A wrapped key; the first four fields are the seal's place.
//
//	passes 1 | lanes 1 | memory 4 | salt 16 | sealed key 72
const (
	wrapSaltAt  = 6
	wrapSealAt  = wrapSaltAt + 16
	wrappedSize = wrapSealAt + keySize + BoxOverhead
)

// Wrap seals the key under a secret, with a fresh salt. The cost must be within its bounds.
func (k *MasterKey) Wrap(secret []byte, cost Cost) []byte {
	head := make([]byte, wrapSealAt)
	head[0], head[1] = cost.Passes, cost.Lanes
	binary.BigEndian.PutUint32(head[2:], cost.MemoryKiB)
	rand.Read(head[wrapSaltAt:])
	sealed := secretBox(secret, head[wrapSaltAt:], cost).Seal(nil, k.secret[:], head)
	return append(head, sealed...)
}

// Unwrap opens what [MasterKey.Wrap] returned.
func Unwrap(secret, wrapped []byte) (*MasterKey, error) {
	if len(wrapped) != wrappedSize {
		return nil, errBadWrapping
	}
	head := wrapped[:wrapSealAt]
	cost := Cost{Passes: head[0], Lanes: head[1], MemoryKiB: binary.BigEndian.Uint32(head[2:])}
	if !cost.valid() {
		return nil, errBadWrapping
	}
	var k MasterKey
	if _, err := secretBox(secret, head[wrapSaltAt:], cost).Open(k.secret[:0], wrapped[wrapSealAt:], head); err != nil {
		return nil, ErrWrongSecret
	}
	return &k, nil
}

func secretBox(secret, salt []byte, c Cost) *Box {
	return newBox(argon2.IDKey(secret, salt, uint32(c.Passes), c.MemoryKiB, c.Lanes, keySize))
}
