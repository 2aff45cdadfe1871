package lang

import (
	"errors"
	"strings"
	"testing"

	"go.mongodb.org/mongo-driver/v2/bson"

	"github.com/larderfs/larder/cache/query/internal/sorttest"
)

func TestSpellingsOfOneQueryShareAKey(t *testing.T) {
	seen := map[string]string{}
	for _, spellings := range [][]string{
		{`{"a": {"$gt": 1}}`, "\ufeff// beds\r\n{a: {$gt: NumberInt(1),},};", `{filter: {a: {$gt: 1}}, limit: 0, sort: {}}`, `[{$match: {a: {$gt: 1}}}]`, `{$match: {a: {$gt: 1}}}`},
		{`{filter: {}, projection: {b: 1, a: {c: true}}, sort: {a: 1.0}, skip: 1, limit: 2}`, `[{$sort: {a: 1}}, {$limit: 3}, {$project: {"a.c": 7, b: 1, _id: 1}}, {$skip: 1}]`},
		{`{filter: {}, projection: {_id: 0}}`},
		{`{}`, `[]`},
		{`{a: {x: 1, y: 2}}`},
		{`{a: {y: 2, x: 1}}`},
		{`[{$limit: 1}, {$match: {a: 1}}]`, `{$limit: 1, $match: {a: 1}}`},
		{`[{$match: {a: 1}}, {$limit: 1}]`},
		{`[{"$group": {"_id": "$a"}}]`, `{$group: {_id: '$a'}}`},
		{`{filter: {$expr: true}, projection: {a: "$b"}, limit: 4}`},
	} {
		first := parse(t, spellings[0])
		if other, ok := seen[first.Key()]; ok {
			t.Errorf("%s has the key of %s", spellings[0], other)
		}
		seen[first.Key()] = spellings[0]
		for _, text := range spellings {
			if parse(t, text).Key() != first.Key() {
				t.Errorf("%s and %s have different keys", text, spellings[0])
			}
		}
		if again, err := FromKey(first.Key()); err != nil || again.Key() != first.Key() || again.Class() != first.Class() {
			t.Errorf("%s did not come back from its key: %v", spellings[0], err)
		}
		if _, err := FromKey(first.Key()[:len(first.Key())-2]); err == nil {
			t.Errorf("%s came back from a cut key", spellings[0])
		}
	}
}

func TestWhatOnlyAServerAnswersIsNamed(t *testing.T) {
	for _, row := range []struct {
		query string
		class Class
		name  string
	}{
		{"[{$match: {}},\n {$group: {_id: 1}}]", ServerOnly, "line 2, column 3: $group needs a MongoDB server"},
		{`[{$lookup: {from: "b", as: "c", pipeline: []}}]`, ServerOnly, "$lookup"},
		{`{$or: [{$expr: {$eq: ["$a", "$b"]}}]}`, ServerOnly, "$expr"},
		{`{$text: {$search: "x"}}`, ServerOnly, "$text"},
		{`{a: {$geoWithin: {}}}`, ServerOnly, "$geoWithin"},
		{`{a: /(.)\1/}`, ServerOnly, "$regex with a back-reference"},
		{`{filter: {}, projection: {a: {$slice: 1}, b: 0}}`, ServerOnly, "$slice"},
		{`{filter: {a: 1}, projection: {"a.$": 1}}`, ServerOnly, "positional"},
		{`{filter: {}, sort: {$natural: -1}}`, ServerOnly, "$natural"},
		{`[{$project: {a: {$add: [1, 2]}}}]`, ServerOnly, "computed projection with $add"},
		{"{" + strings.Repeat("a: 1,", 50_001) + "}", ServerOnly, "over 50000 conditions"},
		{"{a: {$in: [" + strings.Repeat("/a{1000}/,", 1000) + "]}}", ServerOnly, "so large patterns"},
		{`{$expr: {$lt: [{$rand: {}}, 0.5]}}`, Uncached, "$expr"},
		{`[{$facet: {a: [{$sample: {size: 1}}]}}]`, Uncached, "$facet"},
		{`{$sampleRate: 0.5}`, Uncached, "$sampleRate"},
		{`[{$project: {a: "$$NOW"}}]`, Uncached, "computed"},
		{`{$where: "true"}`, Uncached, "$where"},
	} {
		q := parse(t, row.query)
		if _, err := collect(q.Run(stream(nil), sorttest.InMemory)); q.Class() != row.class || err == nil || !strings.Contains(err.Error(), row.name) {
			t.Errorf("%s: got class %d and %v, want %d and %s", row.query, q.Class(), err, row.class, row.name)
		}
	}
	if parse(t, `{a: "$$NOW"}`).Class() != Local {
		t.Error("a string in a plain filter was taken for a variable")
	}
}

func TestInvalidQueriesAreRefusedWithTheirPlace(t *testing.T) {
	for query, want := range map[string]string{
		"{\r\n  é: 1, $or: []\r\n}":                "line 2, column 9: $or needs an array of one or more filters",
		`{a: ISODate("2024-01-01"), b: {$gtt: 1}}`: "line 1, column 32: unknown operator $gtt",
		`{a: {$in: [1, undefined]}}`:               "line 1, column 15: nothing can be compared to undefined",
		`{filter: {}, projection: {a: 1, b: 0}}`:   "line 1, column 33: a projection cannot both",
		`{filter: {}, limit: 1, limit: 2}`:         "line 1, column 24: limit is given twice",
		`{$expr: true, a: {$size: -1}}`:            "line 1, column 19: $size needs",
		`{a: /(/}`:                                 "line 1, column 2: invalid $regex: a ( has no )",
		` 7`:                                       "line 1, column 2: a query must be an object or an array",
		`[{a: 1}]`:                                 "a filter goes in $match",
		`{"$x\u001b[2J": 1}`:                       `operator "$x\x1b[2J"`,
		`[{$match: {}}, {$out: "b"}]`:              "line 1, column 17: $out writes",
		`{$match: {}, $merge: "b"}`:                "$merge writes",
		`{a: 1, $out: "b"}`:                        "$out writes",
		`[{$facet: {a: [{$unionWith: {pipeline: [{$merge: "b"}]}}]}}]`: "$merge writes",
		`[{$changeStream: {}}]`:                         "never ends",
		"[" + strings.Repeat("{$skip: 1},", 1001) + "]": "at most 1000 stages",
		strings.Repeat("{$and: [", 100_000):             "nest more than 256 deep",
		"{}" + strings.Repeat(" ", MaxSize):             "larger than 4 MiB",
	} {
		if _, err := Parse([]byte(query)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.80s: got %v, want %s", query, err, want)
		}
	}
}

func TestTheServerIsAskedForWhatACoverNeeds(t *testing.T) {
	for query, want := range map[string]string{
		`{filter: {a: 1, "b.c": 1, "d.0.e": 1}, projection: {_id: 0, f: 1}, sort: {"g.h": 1}}`: `{"_id":1,"a":1,"b.c":1,"d":1,"f":1,"g":1}`,
		`{filter: {a: 1}, projection: {"a.b": 1, "_id.x": 1}}`:                                 `{"_id":1,"a":1}`,
		`{filter: {"a.b": 1}, projection: {_id: 0, a: 0, c: 0}}`:                               `{"c":0}`,
		`{filter: {}, projection: {_id: 0}}`:                                                   ``,
		`{filter: {$ref: "x"}, projection: {a: 1}}`:                                            ``,
		`{filter: {$expr: "$b"}, projection: {a: 1, _id: 0}}`:                                  `{"a":1,"_id":0}`,
	} {
		if got := strings.TrimSpace(show([]bson.Raw{parse(t, query).Request().Projection})); got != want {
			t.Errorf("%s: got %s, want %s", query, got, want)
		}
	}
}

func TestResults(t *testing.T) {
	for _, row := range [][3]string{ // documents, query, result
		{`{_id: 1, a: 1, b: 2} {_id: 2, a: 1, b: 3}`, `{filter: {b: {$gt: 0}}, projection: {_id: 0, a: -2.5}}`, `{a: 1} {a: 1}`},
		{`{a: [1, 9]} {a: 5}`, `{filter: {}, sort: {a: 1}}`, `{a: [1, 9]} {a: 5}`},
		{`{a: [1, 9]} {a: 5}`, `{filter: {}, sort: {a: -1}}`, `{a: [1, 9]} {a: 5}`},
		{`{a: [{b: 1}]} {a: [7, {b: 2}]}`, `{filter: {}, sort: {"a.b": 1}, projection: {"a.b": 1}}`, `{a: [{b: 2}]} {a: [{b: 1}]}`},
		{`{a: [{x: 1, y: 9}, {x: 2, y: 0}]} {a: [{x: 1, y: 5}]}`, `{$sort: {"a.x": 1, "a.y": 1}, $limit: 1}`, `{a: [{x: 1, y: 5}]}`},
		{`{a: [0, 9]} {a: [5, 1]}`, `{$sort: {"a.1": 1}}`, `{a: [5, 1]} {a: [0, 9]}`},
		{`{a: 2} {a: 1} {a: 1}`, `[{$limit: 2}, {$match: {a: 1}}]`, `{a: 1}`},
		{`{a: 1} {a: 2} {a: 3}`, `[{$limit: 2}, {$skip: 2}]`, ``},
		{`{a: 1, b: 1}`, `[{$project: {a: 1}}, {$match: {b: 1}}]`, ``},
		{`{a: [{c: 1}]} {a: [1]} {a: []} {a: 1}`, `{"a.b": null}`, `{a: [{c: 1}]} {a: 1}`},
		{`{a: undefined} {a: null}`, `{a: null}`, `{a: null}`},
		{`{a: [[1]]} {a: [1]} {a: [{"0": 1}]}`, `{"a.0": 1}`, `{a: [1]} {a: [{"0": 1}]}`},
		{`{a: -1} {a: 1} {a: BinData(0, "AAAAAAAAAAAAAAAAEA==")} {a: -1.5}`, `{a: {$bitsAllSet: [100]}}`, `{a: -1} {a: BinData(0, "AAAAAAAAAAAAAAAAEA==")}`},
		{`{a: 1} {a: 3} {a: "x"} {a: NumberDecimal("2")}`, `{a: {$bitsAnyClear: HexData(0, "03")}}`, `{a: 1} {a: NumberDecimal("2")}`},
		{`{a: DBRef("c", 1)} {a: DBRef("c", 2)}`, `{a: {$ref: "c", $id: 1}, "a.$id": 1}`, `{a: DBRef("c", 1)}`},
		{`{a: 1} {a: 9} {a: 5}`, `{a: {$gt: 2}, a: {$lt: 7}}`, `{a: 5}`},
		{`{filter: 1, a: 2} {filter: 2}`, `{filter: 1, a: 2}`, `{filter: 1, a: 2}`},
	} {
		c := cache{all: documents(t, row[0])}
		if got, err := c.cold(parse(t, row[1])); err != nil || !same(got, documents(t, row[2]), true) {
			t.Errorf("%s on %s: got %v\n%swant %s", row[1], row[0], err, show(got), row[2])
		}
	}
}

func TestSortingParallelArraysFails(t *testing.T) {
	c := cache{all: documents(t, `{a: [1], b: [2]}`)}
	if _, err := c.cold(parse(t, `{$sort: {a: 1, b: 1}}`)); !errors.Is(err, ErrData) {
		t.Errorf("got %v", err)
	}
}

func TestAReadErrorEndsTheResult(t *testing.T) {
	broken, doc := errors.New("broken"), documents(t, `{a: 1}`)[0]
	source := func(yield func(bson.Raw, error) bool) { _ = yield(doc, nil) && yield(nil, broken) }
	for _, query := range []string{`{a: 2}`, `{$skip: 5}`, `{$limit: 2}`, `{$sort: {a: 1}, $project: {a: 1}}`} {
		if _, err := collect(parse(t, query).Run(source, sorttest.InMemory)); !errors.Is(err, broken) {
			t.Errorf("%s: got %v", query, err)
		}
	}
}

func FuzzParse(f *testing.F) {
	for seed := range uint64(20) {
		g := newGenerator(seed)
		stages, _ := g.stages(g.filter(2))
		f.Add("[" + strings.Join(stages, ",") + "]")
	}
	f.Add(`{filter: {a: {$regex: "(?i)[a-c]\\d+$", $options: "mx"}, b: UUID("00"), c: {$date: 5}}, sort: {"a.0": -1, "a.b": 1}}`)
	docs := documents(f, `{_id: 1, a: [{b: [1, "x"]}, [2], null], b: {a: NumberDecimal("1.5")}} {_id: 2}`)
	f.Fuzz(func(t *testing.T, text string) {
		q, err := Parse([]byte(text))
		if err != nil {
			return
		}
		if again, err := FromKey(q.Key()); err != nil || again.Key() != q.Key() {
			t.Fatalf("it did not come back from its key: %v", err)
		}
		c := cache{all: docs}
		direct, directErr := collect(q.Run(stream(docs), sorttest.InMemory))
		if cold, err := c.cold(q); (err == nil) != (directErr == nil) || !same(cold, direct, true) {
			t.Fatalf("its answer gives %s%v, want %s%v", show(cold), err, show(direct), directErr)
		}
	})
}
