package match

import (
	"math"

	"go.mongodb.org/mongo-driver/v2/bson"

	"github.com/larderfs/larder/cache/query/internal/pcre"
	"github.com/larderfs/larder/cache/query/internal/value"
)

// These bound the time and memory that a query's patterns take to compile.
const (
	maxPatternWeight = 500_000
	weightOfAny      = 50
)

func (p *Parser) regexOperator(at Filter, doc value.Value) *Filter {
	var place value.Value
	var pattern, options []byte
	for f := doc.Fields(); f.Next(); {
		var more []byte
		switch name := string(f.Name); {
		case name == "$regex" && f.Type == bson.TypeString:
			place, pattern = f.Value, f.Text()
		case name == "$regex" && f.Type == bson.TypeRegex:
			place = f.Value
			if pattern, more = f.Regex(); len(more) == 0 {
				continue
			}
		case name == "$options" && f.Type == bson.TypeString:
			more = f.Text()
		case name == "$regex" || name == "$options":
			p.Fail(f.Value, "%s needs a string", name)
		}
		if more != nil {
			if len(options) > 0 {
				p.Fail(f.Value, "options are set in both $regex and $options")
			}
			options = more
		}
	}
	if place.Type == value.Missing {
		p.Fail(doc.Get("$options"), "$options needs a $regex")
	}
	return p.regex(at, place, string(pattern), string(options))
}

func (p *Parser) regex(at Filter, place value.Value, pattern, options string) *Filter {
	if p.patternWeight > maxPatternWeight {
		p.Decline(place, "$regex with so many or so large patterns")
		return All()
	}
	compiled, err := pcre.Compile(pattern, options)
	switch p.patternWeight += weightOfAny + compiled.Weight; {
	case err == nil:
	case err.Invalid:
		p.Fail(place, "invalid $regex: %s", err.Cause)
	default:
		p.Decline(place, "$regex with "+err.Cause)
	}
	at.op, at.pattern, at.operand = regex, compiled.Regexp, value.Value{Type: bson.TypeRegex, Data: []byte(pattern + "\x00" + options + "\x00")}
	return &at
}

var typeNames = map[string]bson.Type{
	"double": bson.TypeDouble, "string": bson.TypeString, "object": bson.TypeEmbeddedDocument, "array": bson.TypeArray,
	"binData": bson.TypeBinary, "undefined": bson.TypeUndefined, "objectId": bson.TypeObjectID, "bool": bson.TypeBoolean,
	"date": bson.TypeDateTime, "null": bson.TypeNull, "regex": bson.TypeRegex, "dbPointer": bson.TypeDBPointer,
	"javascript": bson.TypeJavaScript, "symbol": bson.TypeSymbol, "javascriptWithScope": bson.TypeCodeWithScope,
	"int": bson.TypeInt32, "timestamp": bson.TypeTimestamp, "long": bson.TypeInt64, "decimal": bson.TypeDecimal128,
	"minKey": bson.TypeMinKey, "maxKey": bson.TypeMaxKey,
}

var (
	numberTypes = setOf(bson.TypeDouble) | setOf(bson.TypeInt32) | setOf(bson.TypeInt64) | setOf(bson.TypeDecimal128)
	textTypes   = setOf(bson.TypeString) | setOf(bson.TypeSymbol)
)

func (p *Parser) types(v value.Value) (set typeSet) {
	if !v.IsArray() {
		return p.oneType(v)
	}
	for f := v.Fields(); f.Next(); {
		set |= p.oneType(f.Value)
	}
	if set == 0 {
		p.Fail(v, "$type needs at least one type")
	}
	return set
}

func (p *Parser) oneType(v value.Value) typeSet {
	if v.Type == bson.TypeString {
		if kind, ok := typeNames[string(v.Text())]; ok {
			return setOf(kind)
		}
		if string(v.Text()) != "number" {
			p.Fail(v, "$type does not know the type %s", Name(v.Text()))
		}
		return numberTypes
	}
	n, whole, fits := v.Truncate()
	if known := n == -1 || n == int64(bson.TypeMaxKey) || 1 <= n && n <= int64(bson.TypeDecimal128); !known || !whole || !fits {
		p.Fail(v, "$type needs the name or the number of a BSON type")
	}
	return setOf(bson.Type(n))
}

// Count parses a whole number within bounds.
func (p *Parser) Count(name string, v value.Value, least, most int64) int64 {
	n, whole, fits := v.Truncate()
	if !whole || !fits || n < least || n > most {
		p.Fail(v, "%s needs a whole number from %d to %d", name, least, most)
		return least
	}
	return n
}

func (p *Parser) smallCount(name string, v value.Value) int64 {
	return p.Count(name, v, 0, math.MaxInt32)
}

func (p *Parser) modulus(list value.Value) (numbers [2]int64) {
	values := p.elements("$mod", list)
	if len(values) != 2 {
		p.Fail(list, "$mod needs a divisor and a remainder")
		return numbers
	}
	for i, v := range values {
		var fits bool
		if numbers[i], _, fits = v.Truncate(); !fits {
			p.Fail(v, "$mod needs numbers that fit in 64 bits")
		}
	}
	if numbers[0] == 0 {
		p.Fail(values[0], "$mod cannot divide by 0")
	}
	return numbers
}

func (p *Parser) positions(name string, v value.Value) (positions []int64) {
	var mask []byte
	switch {
	case v.IsArray():
		for f := v.Fields(); f.Next(); {
			positions = append(positions, p.smallCount(name, f.Value))
		}
	case v.Type == bson.TypeBinary:
		_, mask = v.Binary()
	default:
		mask = value.Int64(p.Count(name, v, 0, math.MaxInt64)).Data
	}
	if !p.afford(v, len(mask)/8) {
		return nil
	}
	for position := range int64(len(mask)) * 8 {
		if mask[position/8]>>(position%8)&1 != 0 {
			positions = append(positions, position)
		}
	}
	p.bitPositions += len(positions)
	return positions
}
