package lang

import (
	"bytes"
	"math"
	"slices"
	"strings"

	"go.mongodb.org/mongo-driver/v2/bson"

	"github.com/larderfs/larder/cache/query/internal/match"
	"github.com/larderfs/larder/cache/query/internal/value"
)

const maxStages = 1000 // as in MongoDB

type parser struct {
	match.Parser
	pathParts int // of projections and sorts
}

// query parses any of the forms of a query. The request is the query as written.
func (p *parser) query(root value.Value) ([]*phase, Request) {
	var stages []value.Cursor
	switch {
	case root.IsArray():
		for element := root.Fields(); element.Next(); {
			if stage := element.Fields(); element.IsDocument() && element.Len() == 1 && stage.Next() {
				stages = append(stages, stage)
			} else {
				p.Fail(element.Value, "a stage must be an object with one key, such as $match")
			}
		}
	case !root.IsDocument():
		p.Fail(root, "a query must be an object or an array")
	case isFind(root):
		return p.find(root)
	case slices.Contains(stageNames, root.FirstName()):
		for stage := root.Fields(); stage.Next(); {
			stages = append(stages, stage)
		}
	default:
		return []*phase{{filter: p.Filter(root), filters: []value.Value{root}}}, Request{Filter: root.Data}
	}
	return p.pipeline(stages)
}

var findKeys = []string{"filter", "projection", "sort", "skip", "limit"}

func isFind(doc value.Value) bool {
	for f := doc.Fields(); f.Next(); {
		if !slices.Contains(findKeys, string(f.Name)) {
			return false
		}
	}
	return doc.Get("filter").Type != value.Missing
}

func (p *parser) find(doc value.Value) ([]*phase, Request) {
	var ph phase
	var request Request
	seen := map[string]bool{}
	for f := doc.Fields(); f.Next(); {
		name := string(f.Name)
		if seen[name] {
			p.Fail(f.Value, "%s is given twice", name)
		}
		switch seen[name] = true; {
		case name == "filter":
			ph.filter, ph.filters, request.Filter = p.Filter(f.Value), []value.Value{f.Value}, f.Data
		case name == "skip":
			ph.skip = p.findCount(name, f.Value)
		case name == "limit":
			ph.limit = p.findCount(name, f.Value)
		case f.IsDocument() && f.Len() == 0:
		case name == "sort":
			ph.order, request.Sort = p.order(f.Value, true), f.Data
		default:
			ph.projection, request.Projection = p.projection(f.Value, true), f.Data
		}
	}
	request.Skip, request.Limit = ph.skip, ph.limit
	return []*phase{&ph}, request
}

// findCount is lenient as find is, unlike the stages: null is none, a fraction is cut, and too much is the most.
func (p *parser) findCount(name string, v value.Value) int64 {
	n, ok := lenientInt(v)
	if !ok && v.Type != bson.TypeNull || n < 0 {
		p.Fail(v, "%s needs a number that is not negative", name)
	}
	return n
}

// lenientInt converts any number as MongoDB does: it cuts a double, but rounds a decimal, halves to even.
func lenientInt(v value.Value) (int64, bool) {
	n, whole, fits := v.Truncate()
	if !v.IsNumber() || v.IsNaN() {
		return 0, v.IsNumber()
	}
	sign := int64(value.Compare(v, value.Int64(0)))
	if !fits {
		return sign * math.MaxInt64, true
	}
	if !whole && v.Type == bson.TypeDecimal128 && -1<<52 < n && n < 1<<52 {
		if past := sign * int64(value.Compare(v, value.Double(float64(n)+float64(sign)/2))); past > 0 || past == 0 && n%2 != 0 {
			n += sign
		}
	}
	return n, true
}

func (p *parser) pipeline(stages []value.Cursor) ([]*phase, Request) {
	request := Request{Pipeline: []bson.Raw{}}
	if len(stages) > maxStages {
		p.Fail(stages[maxStages].Value, "a pipeline may have at most %d stages", maxStages)
		return nil, request
	}
	phases := []*phase{{filter: match.All()}}
	for _, stage := range stages {
		request.Pipeline = append(request.Pipeline, value.Single(string(stage.Name), stage.Value).Data)
		next := p.stage(string(stage.Name), stage.Value)
		if p.Invalid == nil && p.Declined == nil && !phases[len(phases)-1].absorb(next) {
			phases = append(phases, next)
		}
	}
	return phases, request
}

// stage returns a phase that does one thing.
func (p *parser) stage(name string, v value.Value) *phase {
	ph := &phase{filter: match.All()}
	switch name {
	case "$match":
		ph.filter, ph.filters = p.Filter(v), []value.Value{v}
	case "$sort":
		ph.order = p.order(v, false)
	case "$skip":
		ph.skip = p.Count(name, v, 0, math.MaxInt64)
	case "$limit":
		ph.limit = p.Count(name, v, 1, math.MaxInt64)
	case "$project":
		ph.projection = p.projection(v, false)
	default:
		if !strings.HasPrefix(name, "$") {
			p.Fail(v, "%s is not a stage; a filter goes in $match", match.Name(name))
		}
		p.Decline(v, match.Name(name))
	}
	return ph
}

// absorb adds a stage to the phase, if the phase's fixed order then gives the same result.
func (ph *phase) absorb(stage *phase) bool {
	switch {
	case stage.projection != nil:
		if ph.projection != nil {
			return false
		}
		ph.projection = stage.projection
	case stage.limit > 0:
		if ph.limit == 0 || stage.limit < ph.limit {
			ph.limit = stage.limit
		}
	case stage.skip > 0:
		if ph.limit > 0 && stage.skip >= ph.limit || stage.skip > math.MaxInt64-ph.skip {
			return false
		}
		ph.skip, ph.limit = ph.skip+stage.skip, max(ph.limit-stage.skip, 0)
	case stage.order != nil || stage.filters != nil:
		if ph.isWindow() || ph.order != nil && stage.order != nil || !ph.projection.holdsAll(stage.needs()) {
			return false
		}
		ph.filter, ph.filters, ph.order = match.All(ph.filter, stage.filter), append(ph.filters, stage.filters...), append(ph.order, stage.order...)
	}
	return true
}

// stageNames tell a pipeline written as one object from a filter. In an array, any name goes to the server.
var stageNames = strings.Fields(`$addFields $bucket $bucketAuto $changeStream $collStats $count $currentOp $densify $documents
	$facet $fill $geoNear $graphLookup $group $indexStats $limit $listSearchIndexes $lookup $match $merge $out $planCacheStats
	$project $rankFusion $redact $replaceRoot $replaceWith $sample $score $scoreFusion $search $searchMeta $set $setWindowFields
	$skip $sort $sortByCount $unionWith $unset $unwind $vectorSearch`)

// varying operators may give another answer on the same documents.
var varying = strings.Fields(`$rand $sample $sampleRate $where $function $accumulator $currentDate $createUUID $createObjectId
	$collStats $indexStats $planCacheStats $queryStats $querySettings $currentOp $listSessions $listLocalSessions
	$listSampledQueries $listSearchIndexes $listCatalog $listClusterCatalog $shardedDataDistribution`)

// effects are what a query does besides reading, found at any depth, so that no stage has to be understood.
type effects struct {
	refused *match.Note
	varies  bool
}

func (e *effects) scan(v value.Value) {
	if v.Type == bson.TypeString {
		variable, _, _ := bytes.Cut(v.Text(), []byte("."))
		e.varies = e.varies || string(variable) == "$$NOW" || string(variable) == "$$CLUSTER_TIME"
	}
	if !v.IsDocument() && !v.IsArray() {
		return
	}
	for f := v.Fields(); e.refused == nil && f.Next(); {
		switch name := string(f.Name); name {
		case "$out", "$merge":
			e.refused = &match.Note{At: f.Value, Cause: name + " writes to the database, and queries here only read"}
		case "$changeStream":
			e.refused = &match.Note{At: f.Value, Cause: name + " never ends, so it cannot be read as a file"}
		default:
			e.varies = e.varies || name == "$meta" && f.IsText() && string(f.Text()) == "randVal" ||
				strings.HasPrefix(name, "$") && slices.Contains(varying, name)
			e.scan(f.Value)
		}
	}
}
