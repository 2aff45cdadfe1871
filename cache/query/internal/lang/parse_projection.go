package lang

import (
	"slices"
	"strings"

	"go.mongodb.org/mongo-driver/v2/bson"

	"github.com/larderfs/larder/cache/query/internal/match"
	"github.com/larderfs/larder/cache/query/internal/value"
)

// A projectionParser gathers the fields of a projection, and what they say about its kind.
type projectionParser struct {
	*parser
	inFind             bool
	fields             fieldTree
	included, excluded bool // of fields but _id
	id                 value.Value
}

func (p *parser) projection(spec value.Value, inFind bool) *projection {
	if !spec.IsDocument() || spec.Len() == 0 {
		p.Fail(spec, "a projection must be an object with at least one field")
		return nil
	}
	pp := projectionParser{parser: p, inFind: inFind, fields: fieldTree{}}
	pp.object(spec, nil)
	pr := &projection{including: pp.included || !pp.excluded && pp.id.Truthy(), fields: pp.fields}
	if _, named := pr.fields["_id"]; !named && pr.including {
		pr.fields.add(idPath)
	} else if pp.id.Type != value.Missing && pp.id.Truthy() != pr.including {
		delete(pr.fields, "_id")
	}
	return pr
}

func (p *projectionParser) object(spec value.Value, parent path) {
	for f := spec.Fields(); f.Next(); {
		name, positional := strings.CutSuffix(string(f.Name), ".$")
		if positional && p.inFind {
			p.Decline(f.Value, "the positional projection operator $")
		} else {
			name = string(f.Name)
		}
		at, ok := p.path(f.Value, parent, name)
		switch {
		case !ok:
		case f.IsDocument() && f.Len() == 0:
			p.Fail(f.Value, "%s has an empty object for its projection", match.Name(name))
		case f.IsDocument() && (f.FirstName() == "" || isFieldName(strings.SplitN(f.FirstName(), ".", 2)[0])):
			p.object(f.Value, at)
		default:
			p.field(at, f.Value)
		}
	}
}

func (p *projectionParser) field(at path, v value.Value) {
	name := match.Name(strings.Join(at, "."))
	if _, touches := p.fields.find(at); touches {
		p.Fail(v, "the path %s collides with another in the projection", name)
	}
	p.fields.add(at)
	isFlag, operator := v.IsNumber() || v.Type == bson.TypeBoolean, v.FirstName()
	switch {
	case isFlag && slices.Equal(at, idPath):
		p.id = v
	case isFlag:
		p.included, p.excluded = p.included || v.Truthy(), p.excluded || !v.Truthy()
	case v.IsDocument() && v.Len() > 1:
		p.Fail(v, "an expression must be an object with one operator")
	case operator == "$meta" || p.inFind && (operator == "$slice" || operator == "$elemMatch"):
		p.Decline(v, "the projection operator "+operator)
	case operator == "$elemMatch":
		p.Fail(v, "$elemMatch can project only in a find")
	case operator != "":
		p.included = true
		p.Decline(v, "a computed projection with "+match.Name(operator))
	default:
		p.included = true
		p.Decline(v, "a computed projection of "+name)
	}
	if p.included && p.excluded {
		p.Fail(v, "a projection cannot both include and exclude fields, except _id")
	}
}
