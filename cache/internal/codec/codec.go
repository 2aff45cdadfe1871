// Package codec reads the big-endian fields that all stored records are made of.
package codec

import (
	"encoding/binary"
	"errors"
	"fmt"
)

// ErrDamaged is wrapped by every error that says stored bytes are not what was written.
var ErrDamaged = errors.New("damaged")

// Damaged says what is damaged and, optionally, how.
func Damaged(what, how string) error {
	if how == "" {
		return fmt.Errorf("%s is %w", what, ErrDamaged)
	}
	return fmt.Errorf("%s is %w: %s", what, ErrDamaged, how)
}

// Reader takes fields off a record. After a fault it returns zeros, and Finish reports it.
type Reader struct {
	rest   []byte
	failed bool
}

// NewReader reads from record without copying it.
func NewReader(record []byte) Reader { return Reader{rest: record} }

// More reports whether there is something left to read.
func (r *Reader) More() bool { return !r.failed && len(r.rest) > 0 }

// Require marks the record as malformed unless ok.
func (r *Reader) Require(ok bool) { r.failed = r.failed || !ok }

// Bytes takes n bytes.
func (r *Reader) Bytes(n uint64) []byte {
	if r.Require(n <= uint64(len(r.rest))); r.failed {
		return nil
	}
	field := r.rest[:n:n]
	r.rest = r.rest[n:]
	return field
}

// Rest takes all that is left.
func (r *Reader) Rest() []byte { return r.Bytes(uint64(len(r.rest))) }

// Fill takes len(dst) bytes into dst.
func (r *Reader) Fill(dst []byte) { copy(dst, r.Bytes(uint64(len(dst)))) }

// Uint8 takes one byte.
func (r *Reader) Uint8() uint8 { return uint8(r.fixed(1)) }

// Uint16 takes two bytes.
func (r *Reader) Uint16() uint16 { return uint16(r.fixed(2)) }

// Uint32 takes four bytes.
func (r *Reader) Uint32() uint32 { return uint32(r.fixed(4)) }

// Uint64 takes eight bytes.
func (r *Reader) Uint64() uint64 { return r.fixed(8) }

// Size takes eight bytes that must not be negative.
func (r *Reader) Size() int64 {
	v := int64(r.fixed(8))
	r.Require(v >= 0)
	return v
}

func (r *Reader) fixed(n uint64) (v uint64) {
	for _, b := range r.Bytes(n) {
		v = v<<8 | uint64(b)
	}
	return v
}

// Varint takes an unsigned LEB128 number that must not pass limit.
func (r *Reader) Varint(limit uint64) uint64 {
	v, n := binary.Uvarint(r.rest)
	if r.Require(n > 0 && v <= limit); r.failed {
		return 0
	}
	r.rest = r.rest[n:]
	return v
}

// Finish reports a fault, or bytes left over, as damage to what.
func (r *Reader) Finish(what string) error {
	if r.failed || len(r.rest) > 0 {
		return Damaged(what, "it is malformed")
	}
	return nil
}
