package extjson

import (
	"math"

	"go.mongodb.org/mongo-driver/v2/bson"

	"github.com/larderfs/larder/cache/query/internal/value"
)

// A form is a way to write a type that JSON lacks, from one or two values.
type form struct {
	// build appends the value. The type is value.Missing if a and b do not fit.
	build func(dst []byte, a, b value.Value) ([]byte, bson.Type)
	wants string
	// second is the name of the field that may stand beside a wrapper's own.
	second string
}

var (
	objectIDForm  = form{build: buildObjectID, wants: "24 hexadecimal digits in quotes"}
	dateForm      = form{build: buildDate, wants: `a date such as "2024-01-31" or "2024-01-31T12:00:00Z", or milliseconds since 1970`}
	int32Form     = form{build: buildInt32, wants: "a whole number of at most 32 bits"}
	int64Form     = form{build: buildInt64, wants: "a whole number of at most 64 bits"}
	doubleForm    = form{build: buildDouble, wants: "a number"}
	decimalForm   = form{build: buildDecimal, wants: "a number of at most 34 digits"}
	uuidForm      = form{build: buildUUID, wants: "32 hexadecimal digits in quotes"}
	timestampForm = form{build: buildTimestamp, wants: "t and i, whole numbers of at most 32 bits"}
	regexForm     = form{build: buildRegex, wants: "a pattern and options, strings with no NUL character"}
	base64Form    = form{build: buildBinary, wants: "base64 text and a subtype", second: "$type"}
	codeForm      = form{build: buildCode, wants: "a string, and a document as its scope", second: "$scope"}
	symbolForm    = form{build: buildSymbol, wants: "a string"}
	minKeyForm    = form{build: buildBare(bson.TypeMinKey), wants: "1"}
	maxKeyForm    = form{build: buildBare(bson.TypeMaxKey), wants: "1"}
)

// wrappers are Extended JSON's objects, by their first key.
var wrappers = map[string]form{
	"$oid": objectIDForm, "$date": dateForm, "$uuid": uuidForm, "$timestamp": timestampForm,
	"$numberInt": int32Form, "$numberLong": int64Form, "$numberDouble": doubleForm, "$numberDecimal": decimalForm,
	"$regularExpression": regexForm, "$binary": base64Form, "$code": codeForm, "$symbol": symbolForm,
	"$minKey": minKeyForm, "$maxKey": maxKeyForm,
	"$undefined": {build: buildBare(bson.TypeUndefined), wants: "true"},
	"$dbPointer": {build: buildPointer, wants: "$ref, a string, and $id, an ObjectId"},
}

// constructors are the shell's functions.
var constructors = map[string]form{
	"ObjectId": objectIDForm, "ObjectID": objectIDForm, "ISODate": dateForm, "Date": dateForm,
	"NumberInt": int32Form, "Int32": int32Form, "NumberLong": int64Form, "Long": int64Form,
	"Double": doubleForm, "NumberDecimal": decimalForm, "Decimal128": decimalForm, "Decimal": decimalForm,
	"UUID": uuidForm, "Timestamp": timestampForm, "RegExp": regexForm, "BSONRegExp": regexForm,
	"Code": codeForm, "BSONSymbol": symbolForm, "MinKey": minKeyForm, "MaxKey": maxKeyForm,
	"Binary.createFromBase64": base64Form,
	"BinData":                 {build: buildBinData, wants: "a subtype and base64 text"},
	"HexData":                 {build: buildHexData, wants: "a subtype and hexadecimal text"},
	"DBRef":                   {build: buildRef, wants: "a collection's name and an id"},
}

// unwrap replaces the object at start by the value that it stands for in Extended JSON, if any.
func (p *parser) unwrap(start, textStart int) bson.Type {
	object := value.Document(p.out[start:])
	first := object.Fields()
	first.Next()
	second, count := first, object.Len()
	if !second.Next() {
		second = value.Cursor{}
	}
	if name := string(first.Name); name == "$scope" || name == "$type" || name == "$options" {
		first, second = second, first
	}
	wrapper, ok := wrappers[string(first.Name)]
	if !p.marking && string(first.Name) == "$regex" && string(second.Name) == "$options" {
		wrapper, ok = regexForm, true
		wrapper.second = "$options"
	}
	if !ok {
		return bson.TypeEmbeddedDocument
	}
	if count > 2 || count == 2 && (wrapper.second == "" || string(second.Name) != wrapper.second) {
		p.fail(textStart, "%s must be alone in its object", first.Name)
	}
	return p.replace(start, textStart, first.Name, wrapper, first.Value, second.Value)
}

func (p *parser) replace(start, textStart int, name []byte, f form, a, b value.Value) (kind bson.Type) {
	if p.scratch, kind = f.build(p.scratch[:0], a, b); kind == value.Missing {
		p.fail(textStart, "%s needs %s", name, f.wants)
	}
	p.rewind(start)
	p.out = append(p.out, p.scratch...)
	return kind
}

// named reads a value that starts with a word: a constant, or a call of one of the shell's functions.
func (p *parser) named() bson.Type {
	textStart := p.at
	name := p.word()
	switch string(name) {
	case "":
		p.unexpected("a value")
		return value.Missing
	case "true":
		p.out = append(p.out, 1)
		return bson.TypeBoolean
	case "false":
		p.out = append(p.out, 0)
		return bson.TypeBoolean
	case "null":
		return bson.TypeNull
	case "undefined":
		return bson.TypeUndefined
	case "NaN":
		p.out = appendFloat(p.out, math.NaN())
		return bson.TypeDouble
	case "Infinity":
		p.out = appendFloat(p.out, math.Inf(1))
		return bson.TypeDouble
	case "new":
		p.skipSpace()
		name = p.word()
	}
	constructor, ok := constructors[string(name)]
	switch {
	case !ok && len(name) > 3 && string(name[:3]) == "db.":
		p.fail(textStart, "write only the filter or the pipeline, without the %.40s(…) around it", name)
		return value.Missing
	case !ok:
		p.fail(textStart, "unknown word %.40q; a string needs quotes", name)
		return value.Missing
	}
	start := len(p.out)
	if p.skipSpace(); p.peek(0) == '(' {
		p.list(')')
	}
	arguments := value.Document(p.out[start:])
	if p.cause != "" || arguments.Len() > 2 || arguments.Len() == 2 && !takesTwo[string(name)] {
		p.fail(textStart, "%s needs %s", name, constructor.wants)
		return value.Missing
	}
	return p.replace(start, textStart, name, constructor, arguments.Get("0"), arguments.Get("1"))
}

var takesTwo = map[string]bool{
	"Timestamp": true, "RegExp": true, "BSONRegExp": true, "Code": true, "DBRef": true,
	"Binary.createFromBase64": true, "BinData": true, "HexData": true,
}
