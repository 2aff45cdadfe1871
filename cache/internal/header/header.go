// Package header keeps the file that marks a cache folder: its format version
// and its wrapped key. All is lost without it, so there are two copies.
package header

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"

	"github.com/larderfs/larder/cache/internal/codec"
	"github.com/larderfs/larder/cache/internal/disk"
)

// Format is the version of the stored format that this code reads and writes.
const Format = 1

// Every format keeps this frame, so that any version can tell newer from damaged.
//
//	"LARDER\r\n" | format 4 | body | CRC-32 of all before it 4
const (
	magic   = "LARDER\r\n"
	maxSize = 64 << 10
)

// Names lists the copies.
var Names = [...]string{"header", "header.copy"}

// The reasons, damage aside, why a header cannot be read.
var (
	ErrAbsent = errors.New("there is no cache in this folder")
	ErrNewer  = errors.New("the cache was written by a newer Larder")
)

// Encode frames a wrapped key.
func Encode(format uint32, wrappedKey []byte) []byte {
	data := append(binary.BigEndian.AppendUint32([]byte(magic), format), wrappedKey...)
	return binary.BigEndian.AppendUint32(data, crc32.ChecksumIEEE(data))
}

func decode(data []byte) (wrappedKey []byte, err error) {
	end := len(data) - 4
	if end < len(magic)+4 || string(data[:len(magic)]) != magic ||
		binary.BigEndian.Uint32(data[end:]) != crc32.ChecksumIEEE(data[:end]) {
		return nil, codec.Damaged("the header, which holds the wrapped key,", "neither copy is whole")
	}
	if format := binary.BigEndian.Uint32(data[len(magic):]); format != Format {
		return nil, fmt.Errorf("%w (format %d; this one reads format %d)", ErrNewer, format, Format)
	}
	return data[len(magic)+4 : end], nil
}

// Read returns the wrapped key from the first copy that is whole.
func Read(folder disk.Folder) (wrappedKey []byte, err error) {
	failure := ErrAbsent
	for _, name := range Names {
		data, err := disk.ReadFile(folder, name, maxSize)
		if err == nil {
			data, err = decode(data)
		}
		switch {
		case errors.Is(err, ErrNewer):
			return nil, err
		case err == nil && wrappedKey == nil:
			wrappedKey = data
		case err != nil && !errors.Is(err, disk.ErrMissing):
			failure = err
		}
	}
	if wrappedKey == nil {
		return nil, failure
	}
	return wrappedKey, nil
}

// Write makes each copy hold this wrapped key, leaving alone those that do.
func Write(folder disk.Folder, wrappedKey []byte) error {
	want := Encode(Format, wrappedKey)
	for _, name := range Names {
		if have, err := disk.ReadFile(folder, name, maxSize); err == nil && bytes.Equal(have, want) {
			continue
		}
		if err := disk.WriteFile(folder, name, want); err != nil {
			return err
		}
	}
	return nil
}
