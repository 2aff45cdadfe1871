package lang

import (
	"slices"
	"strings"

	"github.com/larderfs/larder/cache/query/internal/match"
	"github.com/larderfs/larder/cache/query/internal/value"
)

// A path is a dotted name, split. The empty one is the whole document.
type path = []string

const maxPathLength = 200 // as in MongoDB

var idPath = path{"_id"}

func isFieldName(name string) bool {
	return name != "" && (name[0] != '$' || match.IsReferenceField(name))
}

// path parses a name in a sort or a projection, below the path of the object that it stands in.
func (p *parser) path(at value.Value, parent path, name string) (path, bool) {
	names := append(slices.Clip(parent), strings.SplitN(name, ".", maxPathLength+1)...)
	switch {
	case len(names) > maxPathLength:
		p.Fail(at, "a path may have at most %d parts", maxPathLength)
	case slices.ContainsFunc(names, func(name string) bool { return !isFieldName(name) }):
		p.Fail(at, "%s is not a field's path: a part of it is empty or starts with $", match.Name(name))
	default:
		p.pathParts += len(names)
		return names, true
	}
	return nil, false
}

// projectable returns as much of a filter's path as means the same in a projection, which knows no indexes.
func projectable(tested path) path {
	for i, name := range tested {
		if name == "" || name[0] == '$' || i > 0 && match.IsIndex(name) || i == maxPathLength/2 {
			return tested[:i]
		}
	}
	return tested
}
