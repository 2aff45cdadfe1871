package archive

import (
	"context"
	"errors"
	"sync"

	"github.com/klauspost/compress/zstd"

	"github.com/larderfs/larder/cache/internal/codec"
	"github.com/larderfs/larder/remote"
)

const (
	saltSize = 16
	// No sealed object holds more than this once it is decompressed.
	maxPlainSize = 64 << 20
)

// These fail only on a wrong option.
var (
	compressor = sync.OnceValues(func() (*zstd.Encoder, error) {
		return zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderConcurrency(1),
			zstd.WithWindowSize(1<<20), zstd.WithLowerEncoderMem(true))
	})
	decompressor = sync.OnceValues(func() (*zstd.Decoder, error) {
		return zstd.NewReader(nil, zstd.WithDecoderMaxMemory(maxPlainSize), zstd.WithDecoderConcurrency(2))
	})
)

// seal gives: salt 16 | the bytes as zstd, sealed for the object's name under a key of their own.
func (a *Archive) seal(name string, plain []byte) []byte {
	encoder, err := compressor()
	if err != nil {
		panic(err)
	}
	salt := NewToken()
	return a.key.Box("object", salt[:]).Seal(salt[:saltSize:saltSize], encoder.EncodeAll(plain, nil), []byte(name))
}

func (a *Archive) open(name string, sealed []byte) ([]byte, error) {
	decoder, err := decompressor()
	if err != nil {
		return nil, err
	}
	if len(sealed) >= saltSize {
		if short, err := a.key.Box("object", sealed[:saltSize]).Open(nil, sealed[saltSize:], []byte(name)); err == nil {
			if plain, err := decoder.DecodeAll(short, nil); err == nil {
				return plain, nil
			}
		}
	}
	return nil, codec.Damaged("the remote's "+name, "")
}

// get returns an object that must be there.
func (a *Archive) get(ctx context.Context, name string) ([]byte, error) {
	data, err := a.store.Get(ctx, name)
	if errors.Is(err, remote.ErrNotFound) {
		return nil, codec.Damaged("the remote", name+" is missing")
	}
	return data, err
}
