package value

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"math"
	"math/bits"
	"strconv"

	"go.mongodb.org/mongo-driver/v2/bson"
)

const (
	precision    = 34  // digits of a Decimal128
	floatDigits  = 767 // the most that a double has
	exponentBias = 6176
	exactInts    = 1 << 53 // up to here, every integer is a double
)

// IsNumber reports whether v is of one of the four numeric types.
func (v Value) IsNumber() bool {
	return v.isInt() || v.Type == bson.TypeDouble || v.Type == bson.TypeDecimal128
}

func (v Value) isInt() bool { return v.Type == bson.TypeInt32 || v.Type == bson.TypeInt64 }

// IsNaN reports whether v is a double's or a decimal's NaN.
func (v Value) IsNaN() bool {
	return v.Type == bson.TypeDouble && math.IsNaN(v.Float()) || v.Type == bson.TypeDecimal128 && v.Data[15]&0x7c == 0x7c
}

// Truncate rounds a number toward zero. It tells whether nothing was cut, and whether v is a number that fits.
func (v Value) Truncate() (n int64, whole, fits bool) {
	switch v.Type {
	case bson.TypeInt32, bson.TypeInt64:
		return v.Int(), true, true
	case bson.TypeDouble:
		if f := v.Float(); f >= -(1<<63) && f < 1<<63 {
			return int64(f), f == math.Trunc(f), true
		}
	case bson.TypeDecimal128:
		return v.scientific().truncate()
	}
	return 0, false, false
}

// Coefficient appends the digits of a finite decimal, whose magnitude is digits × 10^exponent.
func (v Value) Coefficient(dst []byte) (digits []byte, exponent int) {
	low, high := binary.LittleEndian.Uint64(v.Data), binary.LittleEndian.Uint64(v.Data[8:])
	if high>>61&3 == 3 { // a coefficient past 34 digits counts as zero
		return append(dst, '0'), int(high>>47&0x3fff) - exponentBias
	}
	exponent, high = int(high>>49&0x3fff)-exponentBias, high&(1<<49-1)
	if high == 0 {
		return strconv.AppendUint(dst, low, 10), exponent
	}
	upper, lower := bits.Div64(high, low, 1e18)
	if upper >= 1e16 {
		return append(dst, '0'), exponent
	}
	dst = strconv.AppendUint(dst, upper, 10)
	var padded [19]byte
	return append(dst, strconv.AppendUint(padded[:0], 1e18+lower, 10)[1:]...), exponent
}

// The kinds of number, in MongoDB's order.
const (
	notANumber = iota
	negativeInfinity
	negative
	zero
	positive
	positiveInfinity
)

// A scientific is a number as d.ddd × 10^exponent: the form in which decimals compare with the other types.
type scientific struct {
	kind     int
	exponent int
	digits   [precision]byte
}

// scientific converts an integer or a decimal.
func (v Value) scientific() scientific {
	var buffer [48]byte
	if v.Type == bson.TypeDecimal128 {
		minus := v.Data[15]&0x80 != 0
		switch special := v.Data[15] & 0x7c; {
		case special == 0x7c:
			return scientific{kind: notANumber}
		case special == 0x78 && minus:
			return scientific{kind: negativeInfinity}
		case special == 0x78:
			return scientific{kind: positiveInfinity}
		}
		digits, exponent := v.Coefficient(buffer[:0])
		return fromDigits(minus, digits, exponent)
	}
	return fromInt(v.Int())
}

func fromInt(n int64) scientific {
	var buffer [20]byte
	return fromDigits(n < 0, bytes.TrimPrefix(strconv.AppendInt(buffer[:0], n, 10), []byte("-")), 0)
}

// fromFloat rounds to 34 digits.
func fromFloat(f float64) scientific {
	switch {
	case math.IsNaN(f):
		return scientific{kind: notANumber}
	case math.IsInf(f, -1):
		return scientific{kind: negativeInfinity}
	case math.IsInf(f, 1):
		return scientific{kind: positiveInfinity}
	case f == math.Trunc(f) && math.Abs(f) <= exactInts:
		return fromInt(int64(f))
	}
	var buffer [48]byte
	text := strconv.AppendFloat(buffer[:0], math.Abs(f), 'e', precision-1, 64)
	exponent, _ := strconv.Atoi(string(text[precision+2:])) // AppendFloat wrote it
	text[1] = text[0]
	return fromDigits(f < 0, text[1:precision+1], exponent-precision+1)
}

func fromDigits(minus bool, digits []byte, exponent int) scientific {
	if digits[0] == '0' {
		return scientific{kind: zero}
	}
	s := scientific{kind: positive, exponent: exponent + len(digits) - 1}
	if minus {
		s.kind = negative
	}
	copy(s.digits[:], "0000000000000000000000000000000000")
	copy(s.digits[:], digits)
	return s
}

func (s scientific) compare(t scientific) int {
	if s.kind != t.kind {
		return cmp.Compare(s.kind, t.kind)
	}
	order := cmp.Or(cmp.Compare(s.exponent, t.exponent), bytes.Compare(s.digits[:], t.digits[:]))
	if s.kind == negative {
		return -order
	}
	return order
}

// compareFloat is exact: where f rounds to s, all of f's digits decide.
func (s scientific) compareFloat(f float64) int {
	order := s.compare(fromFloat(f))
	if order != 0 || s.kind != positive && s.kind != negative || f == float64(int32(f)) {
		return order
	}
	var buffer [floatDigits + 8]byte
	text := strconv.AppendFloat(buffer[:0], math.Abs(f), 'e', floatDigits-1, 64)
	text[1] = text[0]
	switch digits := bytes.TrimRight(text[1:floatDigits+1], "0"); {
	case len(digits) <= precision:
		return 0
	case bytes.HasPrefix(digits, s.digits[:]) == (f > 0): // it was rounded down
		return -1
	}
	return 1
}

func (s scientific) truncate() (n int64, whole, fits bool) {
	if s.kind != positive && s.kind != negative || s.exponent > 18 {
		return 0, s.kind == zero, s.kind == zero
	}
	point := max(s.exponent+1, 0)
	var magnitude uint64
	for _, digit := range s.digits[:point] {
		magnitude = magnitude*10 + uint64(digit-'0')
	}
	whole = len(bytes.TrimRight(s.digits[point:], "0")) == 0
	if s.kind == negative {
		return -int64(magnitude), whole, magnitude <= 1<<63
	}
	return int64(magnitude), whole, magnitude < 1<<63
}

// nearest returns the closest double.
func (s scientific) nearest() float64 {
	switch s.kind {
	case notANumber:
		return math.NaN()
	case negativeInfinity:
		return math.Inf(-1)
	case zero:
		return 0
	case positiveInfinity:
		return math.Inf(1)
	}
	var buffer [48]byte
	digits := bytes.TrimRight(s.digits[:], "0")
	text := strconv.AppendInt(append(append(buffer[:0], digits...), 'e'), int64(s.exponent-len(digits)+1), 10)
	f, _ := strconv.ParseFloat(string(text), 64) // out of range gives the infinity that is wanted
	if s.kind == negative {
		return -f
	}
	return f
}

// asFloat returns a double, or an integer that is exactly one.
func (v Value) asFloat() (float64, bool) {
	if v.isInt() {
		n := v.Int()
		return float64(n), -exactInts <= n && n <= exactInts
	}
	if v.Type == bson.TypeDouble {
		return v.Float(), true
	}
	return 0, false
}

func compareNumbers(a, b Value) int {
	if a.isInt() && b.isInt() {
		return cmp.Compare(a.Int(), b.Int())
	}
	if x, ok := a.asFloat(); ok {
		if y, ok := b.asFloat(); ok {
			return cmp.Compare(x, y) // like MongoDB, it puts NaN first and equal to itself
		}
	}
	switch {
	case b.Type == bson.TypeDouble:
		return a.scientific().compareFloat(b.Float())
	case a.Type == bson.TypeDouble:
		return -b.scientific().compareFloat(a.Float())
	}
	return a.scientific().compare(b.scientific())
}

// appendNumberKey appends the greatest double that is not above v, then 0 if that is v, or else 1 and v's digits.
func appendNumberKey(dst []byte, v Value) []byte {
	if f, ok := v.asFloat(); ok {
		return append(appendFloatKey(dst, f), 0)
	}
	s := v.scientific()
	f := s.nearest()
	order := s.compareFloat(f)
	if order == 0 {
		return append(appendFloatKey(dst, f), 0)
	}
	if order < 0 {
		f = math.Nextafter(f, math.Inf(-1))
	}
	dst = append(appendFloatKey(dst, f), 1)
	start := len(dst)
	dst = append(binary.BigEndian.AppendUint16(dst, uint16(s.exponent+exponentBias)), s.digits[:]...)
	if s.kind == negative {
		Invert(dst[start:])
	}
	return dst
}

func appendFloatKey(dst []byte, f float64) []byte {
	var key uint64
	switch {
	case f == 0:
		key = 1 << 63
	case f > 0:
		key = math.Float64bits(f) | 1<<63
	case f < 0:
		key = ^math.Float64bits(f)
	}
	return binary.BigEndian.AppendUint64(dst, key)
}
