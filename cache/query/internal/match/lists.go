package match

import (
	"slices"
	"strings"

	"github.com/larderfs/larder/cache/query/internal/value"
)

func (p *Parser) elements(name string, list value.Value) (values []value.Value) {
	if !list.IsArray() {
		p.Fail(list, "%s needs an array", name)
		return nil
	}
	values = make([]value.Value, 0, list.Len())
	for f := list.Fields(); f.Next(); {
		values = append(values, f.Value)
	}
	return values
}

func (p *Parser) in(at Filter, name string, list value.Value) *Filter {
	values := p.elements(name, list)
	for _, v := range values {
		if isOperators(v) && !isReference(v) {
			p.Fail(v, "%s takes values and /patterns/, not the operator %s", name, Name(v.FirstName()))
		}
	}
	return p.oneOf(at, values...)
}

func (p *Parser) all(at Filter, list value.Value) *Filter {
	values := p.elements("$all", list)
	if len(values) == 0 || !p.afford(list, len(values)) {
		return Any()
	}
	var parts []*Filter
	ofElements := values[0].FirstName() == "$elemMatch"
	for _, v := range values {
		switch name := v.FirstName(); {
		case ofElements && name == "$elemMatch":
			parts = append(parts, p.elemMatch(at, v.Get(name)))
		case ofElements || isFieldOperator(name):
			p.Fail(v, "$all takes either values or only $elemMatch objects")
		default:
			parts = append(parts, p.oneOf(at, v))
		}
	}
	return All(parts...)
}

// isFieldOperator leaves out $not, as MongoDB does inside $all.
func isFieldOperator(name string) bool {
	return slices.Contains(fieldOperators, name) || slices.Contains(serverFieldOperators, name)
}

var fieldOperators = strings.Fields(`$eq $ne $lt $lte $gt $gte $in $nin $exists $type $size $mod $regex $options $all $elemMatch
	$bitsAllSet $bitsAllClear $bitsAnySet $bitsAnyClear`)

func (p *Parser) elemMatch(at Filter, doc value.Value) *Filter {
	if !doc.IsDocument() {
		p.Fail(doc, "$elemMatch needs an object")
		return All()
	}
	first := doc.FirstName()
	ofFields := !isOperators(doc) || slices.Contains(localOperators, first) || slices.Contains(serverOperators, first) ||
		slices.ContainsFunc(referenceFields, func(name string) bool { return doc.Get(name).Type != value.Missing })
	if ofFields {
		at.op, at.inner = elementFields, p.Filter(doc)
	} else {
		at.op, at.inner = elementValue, p.operators(Filter{}, doc)
	}
	return &at
}
