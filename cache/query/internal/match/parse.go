package match

import (
	"bytes"
	"fmt"
	"slices"
	"strings"

	"go.mongodb.org/mongo-driver/v2/bson"

	"github.com/larderfs/larder/cache/query/internal/value"
)

// A Note is about one place in a query.
type Note struct {
	At    value.Value
	Cause string
}

// A Parser reads the filters of one query. It goes on after a fault, and keeps the first of each kind.
// What it returns means something only if it has neither.
type Parser struct {
	Invalid  *Note // MongoDB would refuse the query
	Declined *Note // only MongoDB can answer it; Cause names the feature

	conditions, patternWeight, bitPositions int
}

// Memory is about the most bytes that the filters hold, besides their values.
func (p *Parser) Memory() int64 {
	return 256*int64(p.conditions) + 64*int64(p.patternWeight) + 10*int64(p.bitPositions)
}

// Fail notes that the query is invalid.
func (p *Parser) Fail(at value.Value, format string, args ...any) {
	if p.Invalid == nil {
		p.Invalid = &Note{at, fmt.Sprintf(format, args...)}
	}
}

// Decline notes a feature that is not evaluated here.
func (p *Parser) Decline(at value.Value, feature string) {
	if p.Declined == nil {
		p.Declined = &Note{at, feature}
	}
}

// maxConditions bounds the memory of a parsed filter. Each field, operator and branch is one; the values of a $in are free.
const maxConditions = 50_000

func (p *Parser) afford(at value.Value, conditions int) bool {
	if p.conditions += conditions; p.conditions > maxConditions && p.Declined == nil {
		p.Decline(at, fmt.Sprintf("a filter of over %d conditions", maxConditions))
	}
	return p.conditions <= maxConditions
}

// Name returns a name from a query, fit for a message.
func Name[Text string | []byte](name Text) string {
	quoted := fmt.Sprintf("%.80q", name)
	if bare := quoted[1 : len(quoted)-1]; strings.HasPrefix(bare, "$") && !strings.ContainsAny(bare, `\ `) {
		return bare
	}
	return quoted
}

var (
	serverOperators      = []string{"$expr", "$where", "$text", "$jsonSchema", "$sampleRate"}
	localOperators       = []string{"$and", "$or", "$nor", "$comment", "$alwaysTrue", "$alwaysFalse"}
	referenceFields      = []string{"$ref", "$id", "$db"}
	serverFieldOperators = []string{"$geoWithin", "$geoIntersects", "$within", "$near", "$nearSphere", "$geoNear", "$maxDistance", "$minDistance"}
)

// IsReferenceField reports whether name is one of a DBRef's, which are fields though they start with $.
func IsReferenceField(name string) bool { return slices.Contains(referenceFields, name) }

// Filter parses a filter.
func (p *Parser) Filter(doc value.Value) *Filter {
	if !doc.IsDocument() {
		p.Fail(doc, "a filter must be an object")
		return All()
	}
	var parts []*Filter
	for f := doc.Fields(); f.Next() && p.afford(f.Value, 1+bytes.Count(f.Name, []byte("."))/8); {
		name := string(f.Name)
		if strings.HasPrefix(name, "$") && !IsReferenceField(name) {
			parts = append(parts, p.pathless(name, f.Value))
			continue
		}
		at := Filter{field: name, path: strings.Split(name, ".")}
		if isOperators(f.Value) && !isReference(f.Value) {
			parts = append(parts, p.operators(at, f.Value))
		} else {
			parts = append(parts, p.oneOf(at, f.Value))
		}
	}
	return All(parts...)
}

func isOperators(v value.Value) bool { return strings.HasPrefix(v.FirstName(), "$") }

func isReference(doc value.Value) bool {
	return doc.Get("$ref").Type != value.Missing && doc.Get("$id").Type != value.Missing
}

func (p *Parser) pathless(name string, v value.Value) *Filter {
	switch {
	case name == "$and":
		return All(p.filters(name, v)...)
	case name == "$or":
		return Any(p.filters(name, v)...)
	case name == "$nor":
		return not(Any(p.filters(name, v)...))
	case name == "$alwaysTrue" || name == "$alwaysFalse":
		if n, whole, _ := v.Truncate(); n != 1 || !whole {
			p.Fail(v, "%s needs 1", name)
		}
		if name == "$alwaysFalse" {
			return Any()
		}
	case slices.Contains(serverOperators, name):
		p.Decline(v, name)
	case name != "$comment":
		p.Fail(v, "unknown top-level operator %s", Name(name))
	}
	return All()
}

func (p *Parser) filters(name string, list value.Value) (parts []*Filter) {
	if !list.IsArray() || list.Len() == 0 {
		p.Fail(list, "%s needs an array of one or more filters", name)
		return nil
	}
	for f := list.Fields(); f.Next() && p.afford(f.Value, 1); {
		parts = append(parts, p.Filter(f.Value))
	}
	return parts
}

// operators parses the tests of one path. Here and below, at is a leaf with only its path.
func (p *Parser) operators(at Filter, doc value.Value) *Filter {
	var parts []*Filter
	patternSeen := false
	for f := doc.Fields(); f.Next() && p.afford(f.Value, 1); {
		if name := string(f.Name); name != "$regex" && name != "$options" {
			parts = append(parts, p.operator(at, name, f.Value))
		} else if !patternSeen {
			parts, patternSeen = append(parts, p.regexOperator(at, doc)), true
		}
	}
	return All(parts...)
}

func (p *Parser) operator(at Filter, name string, v value.Value) *Filter {
	switch name {
	case "$eq":
		return p.equals(at, v)
	case "$ne":
		p.refuseRegex(name, v)
		return not(p.equals(at, v))
	case "$lt", "$lte", "$gt", "$gte":
		p.refuseRegex(name, v)
		p.refuseUndefined(v)
		if at.op, at.inclusive, at.operand = greater, len(name) == 4, v; name[1] == 'l' {
			at.op = less
		}
		return &at
	case "$in":
		return p.in(at, name, v)
	case "$nin":
		return not(p.in(at, name, v))
	case "$not":
		if v.Type == bson.TypeRegex {
			return not(p.oneOf(at, v))
		}
		if !v.IsDocument() || v.Len() == 0 {
			p.Fail(v, "$not needs a pattern, or an object of one or more operators")
			return All()
		}
		return not(p.operators(at, v))
	case "$exists":
		at.op, at.negated = exists, !v.Truthy()
		return &at
	case "$type":
		at.op, at.types = hasType, p.types(v)
		return &at
	case "$size":
		at.op, at.numbers[0] = size, p.smallCount(name, v)
		return &at
	case "$mod":
		at.op, at.numbers = mod, p.modulus(v)
		return &at
	case "$bitsAllSet", "$bitsAllClear", "$bitsAnySet", "$bitsAnyClear":
		at.op, at.bits = bitTest, &bitMask{strings.Contains(name, "All"), strings.HasSuffix(name, "Set"), p.positions(name, v)}
		return &at
	case "$all":
		return p.all(at, v)
	case "$elemMatch":
		return p.elemMatch(at, v)
	}
	if slices.Contains(serverFieldOperators, name) {
		p.Decline(v, name)
	} else {
		p.Fail(v, "unknown operator %s", Name(name))
	}
	return All()
}

func (p *Parser) refuseRegex(name string, v value.Value) {
	if v.Type == bson.TypeRegex {
		p.Fail(v, "%s cannot take a pattern", name)
	}
}

func (p *Parser) refuseUndefined(v value.Value) {
	if v.Type == bson.TypeUndefined {
		p.Fail(v, "nothing can be compared to undefined; use null")
	}
}

func (p *Parser) equals(at Filter, values ...value.Value) *Filter {
	for _, v := range values {
		p.refuseUndefined(v)
	}
	slices.SortFunc(values, value.Compare)
	at.op, at.values = in, slices.CompactFunc(values, func(a, b value.Value) bool { return value.Compare(a, b) == 0 })
	return &at
}

// oneOf is equals, but takes regular expressions as patterns. Both keep the slice, and reorder it.
func (p *Parser) oneOf(at Filter, values ...value.Value) *Filter {
	var parts []*Filter
	literals := values[:0]
	for _, v := range values {
		if v.Type == bson.TypeRegex {
			pattern, options := v.Regex()
			parts = append(parts, p.regex(at, v, string(pattern), string(options)))
		} else {
			literals = append(literals, v)
		}
	}
	if len(literals) > 0 {
		parts = slices.Insert(parts, 0, p.equals(at, literals...))
	}
	return Any(parts...)
}
