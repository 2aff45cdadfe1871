// Package crypto holds Larder's keys, seals and hashes.
//
// A store has one random [MasterKey], kept on disk only as wrapped under the
// user's secret. All else derives from it: a [Box] for records, a
// [FrameCipher] for a pack, a [Hasher] for names that reveal nothing. Opening
// returns the bytes that were sealed for that very place, or an error.
//
// This is the cryptography of the stored format. To store something, use package cache.
package crypto

import (
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"errors"
)

const keySize = 32

// errBroken means that sealed bytes were changed, moved, or sealed under another key.
var errBroken = errors.New("the seal is broken")

// MasterKey is the root of all keys of one store.
type MasterKey struct{ secret [keySize]byte }

// NewMasterKey draws a random key.
func NewMasterKey() *MasterKey {
	var k MasterKey
	rand.Read(k.secret[:])
	return &k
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
