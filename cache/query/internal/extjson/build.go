package extjson

import (
	"bytes"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"math"
	"strconv"
	"strings"
	"time"

	"go.mongodb.org/mongo-driver/v2/bson"

	"github.com/larderfs/larder/cache/query/internal/value"
)

// typeIf returns kind, or value.Missing for input that did not fit.
func typeIf(ok bool, kind bson.Type) bson.Type {
	if ok {
		return kind
	}
	return value.Missing
}

func textOf(v value.Value) ([]byte, bool) {
	if v.Type != bson.TypeString {
		return nil, false
	}
	return v.Text(), true
}

// integerOf takes a whole number, or one in quotes.
func integerOf(v value.Value, least, most int64) (int64, bool) {
	n, whole, fits := v.Truncate()
	if text, ok := textOf(v); ok {
		parsed, err := strconv.ParseInt(string(text), 10, 64)
		n, whole, fits = parsed, true, err == nil
	}
	return n, whole && fits && least <= n && n <= most
}

// numeralOf returns the text of a number, or of a string.
func numeralOf(v value.Value) string {
	switch v.Type {
	case bson.TypeInt32, bson.TypeInt64:
		return strconv.FormatInt(v.Int(), 10)
	case bson.TypeDouble:
		return strconv.FormatFloat(v.Float(), 'g', -1, 64)
	}
	text, _ := textOf(v)
	return string(text)
}

func buildInt32(dst []byte, a, _ value.Value) ([]byte, bson.Type) {
	n, ok := integerOf(a, math.MinInt32, math.MaxInt32)
	return binary.LittleEndian.AppendUint32(dst, uint32(n)), typeIf(ok, bson.TypeInt32)
}

func buildInt64(dst []byte, a, _ value.Value) ([]byte, bson.Type) {
	n, ok := integerOf(a, math.MinInt64, math.MaxInt64)
	if a.Type == bson.TypeDouble && math.Abs(a.Float()) > 1<<53 {
		ok = false // its last digits are already lost
	}
	return binary.LittleEndian.AppendUint64(dst, uint64(n)), typeIf(ok, bson.TypeInt64)
}

func buildDouble(dst []byte, a, _ value.Value) ([]byte, bson.Type) {
	f, err := strconv.ParseFloat(numeralOf(a), 64)
	return appendFloat(dst, f), typeIf(err == nil, bson.TypeDouble)
}

func buildDecimal(dst []byte, a, _ value.Value) ([]byte, bson.Type) {
	numeral := numeralOf(a)
	if len(numeral) > 1<<13 { // longer than any decimal written out, and slow to refuse
		return dst, value.Missing
	}
	d, err := bson.ParseDecimal128(numeral)
	high, low := d.GetBytes()
	return binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint64(dst, low), high), typeIf(err == nil, bson.TypeDecimal128)
}

func buildObjectID(dst []byte, a, _ value.Value) ([]byte, bson.Type) {
	text, _ := textOf(a)
	dst, err := hex.AppendDecode(dst, text)
	return dst, typeIf(err == nil && len(text) == 24, bson.TypeObjectID)
}

// dateLayouts are the forms of ISO 8601 that the shell takes. With no zone, a time is in UTC.
var dateLayouts = []string{
	time.RFC3339, time.DateOnly, "2006-01-02T15:04:05", "2006-01-02T15:04:05Z0700", "2006-01-02T15:04:05Z07",
	"2006-01-02T15:04Z07:00", "2006-01-02T15:04Z0700", "2006-01-02T15:04", "20060102", "20060102T150405Z0700", "20060102T150405",
}

func buildDate(dst []byte, a, _ value.Value) ([]byte, bson.Type) {
	text, ok := textOf(a)
	if !ok {
		ms, ok := integerOf(a, math.MinInt64, math.MaxInt64)
		return binary.LittleEndian.AppendUint64(dst, uint64(ms)), typeIf(ok, bson.TypeDateTime)
	}
	date := strings.Replace(string(text), " ", "T", 1)
	for _, layout := range dateLayouts {
		if t, err := time.Parse(layout, date); err == nil {
			return binary.LittleEndian.AppendUint64(dst, uint64(t.UnixMilli())), bson.TypeDateTime
		}
	}
	return dst, value.Missing
}

func buildTimestamp(dst []byte, a, b value.Value) ([]byte, bson.Type) {
	if a.IsDocument() && a.Len() == 2 {
		a, b = a.Get("t"), a.Get("i")
	}
	seconds, okSeconds := integerOf(a, 0, math.MaxUint32)
	count, okCount := integerOf(b, 0, math.MaxUint32)
	return binary.LittleEndian.AppendUint64(dst, uint64(seconds)<<32|uint64(count)), typeIf(okSeconds && okCount, bson.TypeTimestamp)
}

func buildRegex(dst []byte, a, b value.Value) ([]byte, bson.Type) {
	if a.IsDocument() && a.Len() == 2 && a.Get("options").Type != value.Missing {
		a, b = a.Get("pattern"), a.Get("options")
	}
	pattern, okPattern := textOf(a)
	flags, okFlags := textOf(b)
	ok := okPattern && (okFlags || b.Type == value.Missing) && bytes.IndexByte(pattern, 0) < 0 && bytes.IndexByte(flags, 0) < 0
	return appendFlags(append(append(dst, pattern...), 0), flags), typeIf(ok, bson.TypeRegex)
}

func buildBinary(dst []byte, a, b value.Value) ([]byte, bson.Type) {
	if a.IsDocument() && a.Len() == 2 && a.Get("subType").Type != value.Missing {
		a, b = a.Get("base64"), a.Get("subType")
	}
	return appendBinary(dst, a, b, base64.StdEncoding.AppendDecode)
}

func buildBinData(dst []byte, a, b value.Value) ([]byte, bson.Type) {
	return appendBinary(dst, b, a, base64.StdEncoding.AppendDecode)
}

func buildHexData(dst []byte, a, b value.Value) ([]byte, bson.Type) {
	return appendBinary(dst, b, a, hex.AppendDecode)
}

func buildUUID(dst []byte, a, _ value.Value) ([]byte, bson.Type) {
	text, _ := textOf(a)
	digits := bytes.ReplaceAll(text, []byte("-"), nil)
	dst, err := hex.AppendDecode(append(dst, 16, 0, 0, 0, bson.TypeBinaryUUID), digits)
	return dst, typeIf(err == nil && len(digits) == 32, bson.TypeBinary)
}

func appendBinary(dst []byte, encoded, subtype value.Value, decode func(dst, src []byte) ([]byte, error)) ([]byte, bson.Type) {
	kind, okKind := integerOf(subtype, 0, math.MaxUint8)
	if text, ok := textOf(subtype); ok {
		n, err := strconv.ParseUint(string(text), 16, 8)
		kind, okKind = int64(n), err == nil
	}
	start := len(dst)
	if dst = append(value.Begin(dst), byte(kind)); kind == oldBinary {
		dst = value.Begin(dst)
	}
	text, ok := textOf(encoded)
	dst, err := decode(dst, text)
	binary.LittleEndian.PutUint32(dst[start:], uint32(len(dst)-start-5))
	if kind == oldBinary {
		binary.LittleEndian.PutUint32(dst[start+5:], uint32(len(dst)-start-9))
	}
	return dst, typeIf(ok && err == nil && (okKind || subtype.Type == value.Missing), bson.TypeBinary)
}

func buildCode(dst []byte, a, b value.Value) ([]byte, bson.Type) {
	code, ok := textOf(a)
	if b.Type == value.Missing {
		return appendText(dst, code), typeIf(ok, bson.TypeJavaScript)
	}
	dst = binary.LittleEndian.AppendUint32(dst, uint32(4+len(a.Data)+len(b.Data)))
	return append(appendText(dst, code), b.Data...), typeIf(ok && b.IsDocument(), bson.TypeCodeWithScope)
}

func buildSymbol(dst []byte, a, _ value.Value) ([]byte, bson.Type) {
	return append(dst, a.Data...), typeIf(a.Type == bson.TypeString, bson.TypeSymbol)
}

func buildPointer(dst []byte, a, _ value.Value) ([]byte, bson.Type) {
	if !a.IsDocument() {
		return dst, value.Missing
	}
	ref, id := a.Get("$ref"), a.Get("$id")
	return append(append(dst, ref.Data...), id.Data...), typeIf(ref.Type == bson.TypeString && id.Type == bson.TypeObjectID, bson.TypeDBPointer)
}

func buildRef(dst []byte, a, b value.Value) ([]byte, bson.Type) {
	ref := value.AppendField(value.AppendField(value.Begin(dst), "$ref", a), "$id", b)
	return value.End(ref, len(dst)), typeIf(a.Type == bson.TypeString && b.Type != value.Missing, bson.TypeEmbeddedDocument)
}

// buildBare returns the builder of a type that has only one value.
func buildBare(kind bson.Type) func(dst []byte, a, _ value.Value) ([]byte, bson.Type) {
	return func(dst []byte, a, _ value.Value) ([]byte, bson.Type) {
		_, one := integerOf(a, 1, 1)
		return dst, typeIf(one || a.Type == value.Missing || a.Type == bson.TypeBoolean && a.Truthy(), kind)
	}
}
