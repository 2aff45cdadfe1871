package crypto

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"encoding/binary"
	"slices"

	"golang.org/x/crypto/chacha20poly1305"
)

// How much longer sealed bytes are than plain ones.
const (
	BoxOverhead   = chacha20poly1305.NonceSizeX + chacha20poly1305.Overhead
	FrameOverhead = 16
)

// Box seals records with XChaCha20-Poly1305. Its nonces are random, so one
// place may be sealed any number of times.
type Box struct{ aead cipher.AEAD }

// Box derives the box for a purpose and an optional salt.
func (k *MasterKey) Box(purpose string, salt []byte) *Box { return newBox(k.derive(purpose, salt)) }

func newBox(key []byte) *Box { return &Box{must(chacha20poly1305.NewX(key))} }

// Seal appends the nonce and the sealed form of plain to dst.
func (b *Box) Seal(dst, plain, place []byte) []byte {
	start := len(dst)
	dst = slices.Grow(dst, len(plain)+BoxOverhead)[:start+chacha20poly1305.NonceSizeX]
	rand.Read(dst[start:])
	return b.aead.Seal(dst, dst[start:], plain, place)
}

// Open appends the plain form of sealed to dst.
func (b *Box) Open(dst, sealed, place []byte) ([]byte, error) {
	if len(sealed) < BoxOverhead {
		return nil, errBroken
	}
	const n = chacha20poly1305.NonceSizeX
	return brokenIfFailed(b.aead.Open(dst, sealed[:n], sealed[n:], place))
}

// FrameCipher seals the frames of one pack with AES-256-GCM. The nonce is the
// frame's offset, so the caller must never seal twice at one offset.
type FrameCipher struct{ aead cipher.AEAD }

// FrameCipher derives the cipher of the pack with this random name.
func (k *MasterKey) FrameCipher(pack []byte) *FrameCipher {
	return &FrameCipher{must(cipher.NewGCM(must(aes.NewCipher(k.derive("pack", pack)))))}
}

// Seal appends the sealed form of plain to dst.
func (c *FrameCipher) Seal(dst, plain []byte, offset int64, place []byte) []byte {
	return c.aead.Seal(dst, frameNonce(offset), plain, place)
}

// Open appends the plain form of sealed to dst, which may be sealed[:0].
func (c *FrameCipher) Open(dst, sealed []byte, offset int64, place []byte) ([]byte, error) {
	return brokenIfFailed(c.aead.Open(dst, frameNonce(offset), sealed, place))
}

func frameNonce(offset int64) []byte {
	return binary.BigEndian.AppendUint64(make([]byte, 4, 12), uint64(offset))
}

func brokenIfFailed(plain []byte, err error) ([]byte, error) {
	if err != nil {
		return nil, errBroken
	}
	return plain, nil
}
