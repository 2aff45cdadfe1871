package lang

import (
	"fmt"
	"math/big"
	"math/rand/v2"
	"strings"
	"testing"

	"go.mongodb.org/mongo-driver/v2/bson"

	"github.com/larderfs/larder/cache/query/internal/match"
	"github.com/larderfs/larder/cache/query/internal/sorttest"
)

// A generator writes documents and queries from so few names and values that they often meet.
type generator struct {
	*rand.Rand
	paths, scalars []string
}

func newGenerator(seed uint64) *generator {
	g := &generator{Rand: rand.New(rand.NewPCG(seed, 6))}
	for range 2 {
		g.paths = append(g.paths, g.pick("a", "a", "a", "b", "a.a", "a.b", "a.b", "a.0", "a.0.b", "a.b.a", "b.1"))
	}
	for range 3 {
		g.scalars = append(g.scalars, g.pick("0", "1", "2", "1.0", "1.5", `NumberDecimal("1.5")`, "NumberLong(2)", "null"), g.pick(
			"null", "NaN", `"a"`, `"ab"`, `"B"`, `{$symbol: "a"}`, "true", "MinKey", "MaxKey", "[]", "{}", "-Infinity", "3"))
	}
	return g
}

func (g *generator) pick(options ...string) string { return options[g.IntN(len(options))] }

func (g *generator) some(least, most int, item func() string) string {
	items := make([]string, least+g.IntN(most-least+1))
	for i := range items {
		items[i] = item()
	}
	return strings.Join(items, ", ")
}

func (g *generator) value(depth int) string {
	switch n := g.IntN(10); {
	case depth > 0 && n < 3:
		return "[" + g.some(0, 3, func() string { return g.value(depth - 1) }) + "]"
	case depth > 0 && n < 6:
		return "{" + g.fields(depth-1) + "}"
	}
	return g.pick(g.scalars...)
}

func (g *generator) fields(depth int) (text string) {
	for _, name := range []string{"a", "b"} {
		if g.IntN(4) > 0 {
			text += name + ": " + g.value(depth) + ", "
		}
	}
	return text
}

func (g *generator) operator(depth int) string {
	operand := func() string { return g.value(g.IntN(5) / 4) }
	switch n := g.IntN(16); {
	case n < 5:
		return g.pick("$eq", "$eq", "$ne", "$gt", "$gte", "$lt", "$lte") + ": " + operand()
	case n < 8:
		return g.pick("$in", "$in", "$nin", "$all") + ": [" + g.some(0, 3, operand) + "]"
	case n < 10 && depth > 0:
		return g.pick("$not", "$elemMatch") + ": {" + g.some(1, 2, func() string { return g.operator(depth - 1) }) + "}"
	case n < 12 && depth > 0:
		return "$elemMatch: {" + g.pick("a", "b", "b", "b.a", `"0"`) + ": {" + g.operator(depth-1) + "}}"
	}
	return g.pick("$exists: true", "$exists: false", `$type: "number"`, `$type: "int"`, `$type: "array"`, `$type: ["null", "string"]`,
		"$size: 0", "$size: 1", "$mod: [2, 1]", "$bitsAnySet: 1", "$bitsAllClear: [1]", `$in: [/^a/]`, `$not: /b/i`)
}

func (g *generator) filter(depth int) string {
	if depth > 0 && g.IntN(2) == 0 {
		return "{" + g.pick("$and", "$or", "$or", "$nor") + ": [" + g.some(1, 3, func() string { return g.filter(depth - 1) }) + "]}"
	}
	return `{"` + g.pick(g.paths...) + `": {` + g.operator(2) + "}}"
}

func (g *generator) projection() string {
	fields := g.pick(`a: #`, `b: #`, `"a.b": #`, `"a.a": #, b: #`, `"a.b.a": #, "a.a": #`, `"a.0": #`, `a: #, b: #`)
	return "{" + g.pick("", "", "_id: 0, ", "_id: 1, ") + strings.ReplaceAll(fields, "#", g.pick("0", "1")) + "}"
}

// stages returns a pipeline's stages, and whether they fix the order of the result.
func (g *generator) stages(filter string) (stages []string, ordered bool) {
	stages = []string{"{$match: " + filter + "}"}
	for range g.IntN(4) {
		switch n := g.IntN(6); {
		case n < 2:
			stages = append(stages, "{$project: "+g.projection()+"}")
		case n == 2 && len(stages) == 1: // before a projection can drop _id, which breaks ties
			stages, ordered = append(stages, fmt.Sprintf(`{$sort: {"%s": %s, _id: 1}}`, g.pick(g.paths...), g.pick("1", "-1"))), true
		case n == 3:
			stages = append(stages, g.pick("{$skip: 1}", "{$limit: 3}", "{$skip: 3}", "{$limit: 9}"))
		case n == 4:
			stages = append(stages, "{$match: "+g.filter(0)+"}")
		}
	}
	return stages, ordered
}

func seeds() int {
	if testing.Short() {
		return 30
	}
	return 150
}

func TestACoveredQueryGivesWhatADirectOneGives(t *testing.T) {
	var single, combined int
	for seed := range uint64(seeds()) {
		g := newGenerator(seed)
		var c cache
		for id := range 60 {
			c.all = append(c.all, documents(t, fmt.Sprintf("{_id: %d, %s}", id, g.fields(3)))...)
		}
		var cached []string
		var queries []*Query
		for range 60 {
			stages, ordered := g.stages(g.filter(g.IntN(3)))
			text := "[" + strings.Join(stages, ", ") + "]"
			q := parse(t, text)
			direct := c.all // a stage at a time, so that no stage is moved or widened
			for _, stage := range stages {
				direct = mustCollect(t, parse(t, "["+stage+"]").Run(stream(direct), sorttest.InMemory))
			}
			check := func(route string, got []bson.Raw, err error) {
				if err != nil || !same(got, direct, ordered) {
					t.Fatalf("seed %d: %s\n%s gives, with error %v:\n%swant:\n%s", seed, text, route, err, show(got), show(direct))
				}
			}
			cold, err := c.cold(q)
			check("its own answer", cold, err)
			// Every cover is checked, not only the smallest.
			for id, earlier := range queries {
				var alone Index[int]
				alone.Add(id, earlier, 0)
				if ids, _ := alone.Find(q, Search[int]{}); ids != nil {
					got, err := c.covered(q, ids)
					check(cached[id], got, err)
					single++
				}
			}
			if ids, _ := c.index.Find(q, Search[int]{}); len(ids) > 1 {
				got, err := c.covered(q, ids)
				check(fmt.Sprint("the union of ", ids), got, err)
				combined++
			}
			c.add(t, q)
			cached, queries = append(cached, text), append(queries, q)
		}
	}
	if t.Logf("%d covers by one answer, %d by several", single, combined); single < 50*seeds() || combined < seeds()/5 {
		t.Error("too few covers were found for the test to mean much")
	}
}

// This needs no answer to hold any field, so it tries far more pairs of filters.
func TestAProofHoldsForEveryDocumentAndPassesTheSketches(t *testing.T) {
	for seed := range uint64(seeds()) {
		g := newGenerator(seed)
		docs := documents(t, g.some(100, 100, func() string { return "{" + g.fields(3) + "}" }))
		texts, filters, matching := make([]string, 80), make([]*match.Filter, 80), make([]big.Int, 80)
		for i := range filters {
			texts[i] = g.filter(g.IntN(2))
			filters[i] = parse(t, texts[i]).phases[0].filter
			for n, doc := range docs {
				if filters[i].Matches(doc) {
					matching[i].SetBit(&matching[i], n, 1)
				}
			}
		}
		for i, given := range filters {
			offers := given.Offers()
			for j, goal := range filters {
				prover := match.Prover{Steps: stepsPerProof}
				if !prover.Implies(given, goal) {
					if i == j {
						t.Fatalf("%s does not imply itself", texts[i])
					}
					continue
				}
				if escaped := new(big.Int).AndNot(&matching[i], &matching[j]); escaped.Sign() != 0 {
					t.Fatalf("%s was proved from %s, but not for %s", texts[j], texts[i], docs[escaped.BitLen()-1])
				}
				if prover.Follows(given, goal) && !offers.Meet(goal.Demands()) {
					t.Fatalf("the sketches deny that %s implies %s", texts[i], texts[j])
				}
			}
		}
	}
}
