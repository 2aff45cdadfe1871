// Package crypto holds Larder's keys, seals and hashes.
//
// A store has one random [MasterKey], kept on disk only as wrapped under the
// user's secret. All else derives from it: a [Box] for records, a
// [FrameCipher] for a pack, a [Hasher] for names that reveal nothing. Opening
// returns the bytes that were sealed for that very place, or [ErrBroken].
package crypto

import (
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"errors"
)

const keySize = 32

// ErrBroken means that sealed bytes were changed, moved, or sealed under another key.
var ErrBroken = errors.New("the seal is broken")

// MasterKey is the root of all keys of one store.
type MasterKey struct{ secret [keySize]byte }

// NewMasterKey draws a random key.
func NewMasterKey() *MasterKey {
	var k MasterKey
	Random(k.secret[:])
	return &k
}

// Random fills p from the system's generator.
func Random(p []byte) {
	_, _ = rand.Read(p) // documented never to fail
}

func (k *MasterKey) derive(purpose string, salt []byte) []byte {
	return must(hkdf.Key(sha256.New, k.secret[:], salt, "larder "+purpose, keySize))
}

// must is for constructors that fail only on a wrong key size, a constant here.
func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}
