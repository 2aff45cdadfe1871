package extjson

import (
	"encoding/base64"
	"encoding/hex"
	"errors"
	"math"
	"slices"
	"strconv"
	"time"
	"unicode/utf8"

	"go.mongodb.org/mongo-driver/v2/bson"

	"github.com/larderfs/larder/cache/query/internal/value"
)

var errMalformed = errors.New("a document is not well-formed BSON")

const (
	oldBinary = 2 // a subtype whose data starts with its length again
	year10000 = 253402300800000
	// maxWriteDepth only guards the stack: a server may nest deeper than a file may.
	maxWriteDepth = 10 * MaxDepth
)

// AppendLine appends doc as relaxed Extended JSON, and a newline.
func AppendLine(dst []byte, doc bson.Raw) ([]byte, error) {
	line, ok := appendFields(dst, value.Document(doc), 0)
	if !ok {
		return dst, errMalformed
	}
	return append(line, '\n'), nil
}

func appendFields(dst []byte, v value.Value, depth int) (_ []byte, ok bool) {
	opener, closer := byte('{'), byte('}')
	if v.IsArray() {
		opener, closer = '[', ']'
	}
	dst = append(dst, opener)
	start := len(dst)
	f := v.Fields()
	for depth < maxWriteDepth && f.Next() {
		if len(dst) > start {
			dst = append(dst, ',')
		}
		if !v.IsArray() {
			dst = append(appendString(dst, f.Name), ':')
		}
		switch f.Type {
		case bson.TypeEmbeddedDocument, bson.TypeArray:
			if dst, ok = appendFields(dst, f.Value, depth+1); !ok {
				return dst, false
			}
		case bson.TypeCodeWithScope:
			code, scope := f.Scoped()
			dst = append(appendString(append(dst, `{"$code":`...), code.Text()), `,"$scope":`...)
			if dst, ok = appendFields(dst, scope, depth+1); !ok {
				return dst, false
			}
			dst = append(dst, '}')
		default:
			dst = appendScalar(dst, f.Value)
		}
	}
	return append(dst, closer), f.Whole()
}

func appendScalar(dst []byte, v value.Value) []byte {
	switch v.Type {
	case bson.TypeString:
		return appendString(dst, v.Text())
	case bson.TypeInt32, bson.TypeInt64:
		return strconv.AppendInt(dst, v.Int(), 10)
	case bson.TypeDouble:
		return appendDouble(dst, v.Float())
	case bson.TypeBoolean:
		return strconv.AppendBool(dst, v.Data[0] != 0)
	case bson.TypeDecimal128:
		return append(appendDecimal(append(dst, `{"$numberDecimal":"`...), v), `"}`...)
	case bson.TypeObjectID:
		return appendObjectID(dst, v.Data)
	case bson.TypeDateTime:
		if ms := v.Int(); ms >= 0 && ms < year10000 {
			return append(time.UnixMilli(ms).UTC().AppendFormat(append(dst, `{"$date":"`...), time.RFC3339Nano), `"}`...)
		}
		return append(strconv.AppendInt(append(dst, `{"$date":{"$numberLong":"`...), v.Int(), 10), `"}}`...)
	case bson.TypeTimestamp:
		dst = strconv.AppendUint(append(dst, `{"$timestamp":{"t":`...), uint64(v.Int())>>32, 10)
		return append(strconv.AppendUint(append(dst, `,"i":`...), uint64(uint32(v.Int())), 10), `}}`...)
	case bson.TypeBinary:
		subtype, data := v.Binary()
		if subtype == oldBinary && len(data) >= 4 {
			data = data[4:]
		}
		dst = base64.StdEncoding.AppendEncode(append(dst, `{"$binary":{"base64":"`...), data)
		return append(hex.AppendEncode(append(dst, `","subType":"`...), []byte{subtype}), `"}}`...)
	case bson.TypeRegex:
		pattern, flags := v.Regex()
		dst = appendString(append(dst, `{"$regularExpression":{"pattern":`...), pattern)
		return append(appendString(append(dst, `,"options":`...), flags), `}}`...)
	case bson.TypeDBPointer:
		id := len(v.Data) - 12
		dst = appendString(append(dst, `{"$dbPointer":{"$ref":`...), v.Data[4:id-1])
		return append(appendObjectID(append(dst, `,"$id":`...), v.Data[id:]), `}}`...)
	case bson.TypeJavaScript:
		return append(appendString(append(dst, `{"$code":`...), v.Text()), '}')
	case bson.TypeSymbol:
		return append(appendString(append(dst, `{"$symbol":`...), v.Text()), '}')
	case bson.TypeUndefined:
		return append(dst, `{"$undefined":true}`...)
	case bson.TypeMinKey:
		return append(dst, `{"$minKey":1}`...)
	case bson.TypeMaxKey:
		return append(dst, `{"$maxKey":1}`...)
	}
	return append(dst, "null"...)
}

func appendObjectID(dst, id []byte) []byte {
	return append(hex.AppendEncode(append(dst, `{"$oid":"`...), id), `"}`...)
}

func appendDouble(dst []byte, f float64) []byte {
	switch magnitude := math.Abs(f); {
	case math.IsNaN(f):
		return append(dst, `{"$numberDouble":"NaN"}`...)
	case math.IsInf(f, 1):
		return append(dst, `{"$numberDouble":"Infinity"}`...)
	case math.IsInf(f, -1):
		return append(dst, `{"$numberDouble":"-Infinity"}`...)
	case f != 0 && (magnitude < 1e-6 || magnitude >= 1e16):
		return strconv.AppendFloat(dst, f, 'E', -1, 64)
	}
	start := len(dst)
	if dst = strconv.AppendFloat(dst, f, 'f', -1, 64); !slices.Contains(dst[start:], '.') {
		dst = append(dst, ".0"...) // so that it is read back as a double
	}
	return dst
}

// appendDecimal follows the Decimal128 specification, which keeps trailing zeros.
func appendDecimal(dst []byte, v value.Value) []byte {
	if v.IsNaN() {
		return append(dst, "NaN"...)
	}
	if v.Data[15]&0x80 != 0 {
		dst = append(dst, '-')
	}
	if v.Data[15]&0x7c == 0x78 {
		return append(dst, "Infinity"...)
	}
	var buffer [40]byte
	digits, exponent := v.Coefficient(buffer[:0])
	switch point := len(digits) + exponent; {
	case exponent == 0:
		return append(dst, digits...)
	case exponent < 0 && point > 0:
		return append(append(append(dst, digits[:point]...), '.'), digits[point:]...)
	case exponent < 0 && point > -6:
		return append(append(dst, "0.00000"[:2-point]...), digits...)
	default:
		if dst = append(dst, digits[0]); len(digits) > 1 {
			dst = append(append(dst, '.'), digits[1:]...)
		}
		if dst = append(dst, 'E'); point > 0 {
			dst = append(dst, '+')
		}
		return strconv.AppendInt(dst, int64(point-1), 10)
	}
}

// plain marks the bytes that stand for themselves between double quotes.
var plain = func() (table [256]bool) {
	for c := ' '; c < 0x7f; c++ {
		table[c] = c != '"' && c != '\\'
	}
	return table
}()

// appendString also escapes what a terminal would obey, or a reader of lines take for a line end.
func appendString(dst, text []byte) []byte {
	dst = append(dst, '"')
	start := 0
	for i := 0; i < len(text); {
		if plain[text[i]] {
			i++
			continue
		}
		r, width := utf8.DecodeRune(text[i:])
		if width > 1 && r >= 0xa0 && r != 0x2028 && r != 0x2029 {
			i += width
			continue
		}
		dst = append(dst, text[start:i]...)
		switch r {
		case '"', '\\':
			dst = append(dst, '\\', byte(r))
		case '\n':
			dst = append(dst, `\n`...)
		case '\r':
			dst = append(dst, `\r`...)
		case '\t':
			dst = append(dst, `\t`...)
		default:
			dst = hex.AppendEncode(append(dst, `\u`...), []byte{byte(r >> 8), byte(r)})
		}
		i += width
		start = i
	}
	return append(append(dst, text[start:]...), '"')
}
