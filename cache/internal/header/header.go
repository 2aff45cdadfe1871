// Package header keeps the file that marks a cache folder: its format version,
// its wrapped key and its remote. All is lost without it, so there are two copies.
package header

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"slices"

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

// Frame adds the format and a checksum to a body.
func Frame(format uint32, body []byte) []byte {
	data := append(binary.BigEndian.AppendUint32([]byte(magic), format), body...)
	return binary.BigEndian.AppendUint32(data, crc32.ChecksumIEEE(data))
}

// Unframe is the inverse of [Frame] for this format.
func Unframe(data []byte) (body []byte, err error) {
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

// Header is the body of the file: wrapped key's length 1 | wrapped key | sealed URL.
type Header struct {
	WrappedKey []byte
	// SealedURL holds the remote's URL, or an empty one.
	SealedURL []byte
}

func decode(data []byte) (*Header, error) {
	body, err := Unframe(data)
	if err != nil {
		return nil, err
	}
	r := codec.NewReader(body)
	h := &Header{WrappedKey: r.Bytes(uint64(r.Uint8())), SealedURL: r.Rest()}
	return h, r.Finish("the header")
}

func (h *Header) encode() []byte {
	return Frame(Format, slices.Concat([]byte{byte(len(h.WrappedKey))}, h.WrappedKey, h.SealedURL))
}

// Read returns the first copy that is whole.
func Read(folder disk.Folder) (first *Header, err error) {
	failure := ErrAbsent
	for _, name := range Names {
		data, err := disk.ReadFile(folder, name, maxSize)
		var h *Header
		if err == nil {
			h, err = decode(data)
		}
		switch {
		case errors.Is(err, ErrNewer):
			return nil, err
		case err == nil && first == nil:
			first = h
		case err != nil && !errors.Is(err, disk.ErrMissing):
			failure = err
		}
	}
	if first == nil {
		return nil, failure
	}
	return first, nil
}

// Holds says whether Read would give this header.
func Holds(folder disk.Folder, h *Header) bool {
	found, err := Read(folder)
	return err == nil && bytes.Equal(found.encode(), h.encode())
}

// Write makes each copy hold this header, leaving alone those that do.
func Write(folder disk.Folder, h *Header) error {
	want := h.encode()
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
