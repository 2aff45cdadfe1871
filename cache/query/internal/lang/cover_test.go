package lang

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

func find(t testing.TB, s Search[int], query string, cached ...string) ([]int, string) {
	t.Helper()
	var index Index[int]
	for id, text := range cached {
		index.Add(id, parse(t, text), int64(id))
	}
	ids, why := index.Find(parse(t, query), s)
	slices.Sort(ids)
	return ids, why
}

func TestCovers(t *testing.T) {
	for cached, queries := range map[string][]string{
		`{}`:                                  {`{a: 1}`, `[]`, `{filter: {}, sort: {a: 1}, skip: 1, limit: 2}`, `[{$limit: 5}, {$match: {a: 1}}]`},
		`{$or: [{a: 1}, {b: 2}]}`:             {`{a: 1}`, `{b: 2}`, `{b: 2, a: 1}`, `{$or: [{b: 2}, {$or: [{a: 1, c: 3}]}]}`},
		`{a: 1, b: 2}`:                        {`{$and: [{b: 2}, {$and: [{c: 3}, {a: {$eq: 1.0}}]}]}`, `[{$match: {a: 1}}, {$sort: {c: 1}}, {$match: {b: 2}}]`},
		`{beds: {$gte: 2}}`:                   {`{beds: {$gt: 3}}`, `{beds: 4}`, `{beds: {$in: [3, 4]}}`, `{beds: {$gt: NumberDecimal("2")}}`, `{beds: {$elemMatch: {$gt: 5, $lt: 7}}}`},
		`{a: {$gt: 1, $lte: 9}}`:              {`{a: 9}`, `{a: {$lt: 9, $gte: 2}}`},
		`{a: {$in: [1, 2, /^x/]}}`:            {`{$or: [{a: 1}, {a: 2}]}`, `{a: "xy"}`, `{a: /^x/}`, `{a: {$in: [2, "x"]}}`, `{a: {$all: [2, 7]}}`},
		`{a: {$nin: [1, 2]}}`:                 {`{a: {$nin: [1, 2, 3]}}`, `{$nor: [{a: 1}, {a: 2}]}`, `{a: {$not: {$gt: 0}}}`, `{a: {$exists: false}}`},
		`{a: {$exists: true}}`:                {`{a: 1}`, `{a: {$ne: null}}`, `{a: {$size: 0}}`, `{a: /x/}`},
		`{a: {$type: "number"}}`:              {`{a: 1}`, `{a: {$lt: 5}}`, `{a: {$type: ["int", "long"]}}`, `{a: {$mod: [2, 0]}}`},
		`{"a.b": {$gt: 1}}`:                   {`{a: {$elemMatch: {b: 2, c: 3}}}`},
		`{a: {$elemMatch: {b: {$gt: 1}}}}`:    {`{a: {$elemMatch: {c: 3, b: 2}}}`},
		`{$or: [{a: 1, c: 3}, {b: 2, c: 3}]}`: {`{c: 3, $or: [{a: 1}, {b: 2}]}`},

		`{filter: {a: {$gt: 0}}, projection: {b: 1, "c.d": 1, _id: 0}, sort: {e: 1}}`: {
			`{filter: {a: 1}, projection: {a: 1, "b.x": 1}}`, `{filter: {a: 1, "c.d": 2}, projection: {_id: 1}, sort: {e: -1}, limit: 1}`,
		},
		`{$match: {a: 1}, $project: {b: 0}, $sort: {c: 1}}`: {`{filter: {a: 1}, projection: {b: 0, c: 0}}`, `{filter: {a: 1, d: 1}, projection: {c: 1}}`},
	} {
		for _, query := range queries {
			if ids, why := find(t, Search[int]{}, query, cached); ids == nil {
				t.Errorf("%s should cover %s: %s", cached, query, why)
			}
		}
	}
}

// In each row the document is in the query's result, and not in the cached one.
func TestLooksCoveredButIsNot(t *testing.T) {
	for _, row := range [][3]string{
		{`{a: 1, b: 1}`, `{a: 1, b: 1, c: 1}`, `{a: 1, b: 1}`},
		{`{a: [0, 9]}`, `{a: 3}`, `{a: {$gte: 3, $lte: 3}}`},
		{`{a: [1, 9]}`, `{b: 1}`, `{a: {$gt: 5, $lt: 2}}`},
		{`{a: [1, 2]}`, `{a: {$ne: 2}}`, `{a: 1}`},
		{`{}`, `{a: {$lte: 5}}`, `{a: {$not: {$gt: 5}}}`},
		{`{a: "x"}`, `{a: {$lte: 5}}`, `{a: {$not: {$gt: 5}}}`},
		{`{a: "z"}`, `{a: {$gt: 1}}`, `{a: {$gt: "m"}}`},
		{`{}`, `{a: {$exists: true}}`, `{a: null}`},
		{`{}`, `{a: {$exists: true}}`, `{a: {$ne: 1}}`},
		{`{}`, `{a: {$exists: true}}`, `{a: {$gt: MinKey}}`},
		{`{a: 10}`, `{a: {$elemMatch: {$gt: 0}}}`, `{a: {$gt: 5}}`},
		{`{a: [1]}`, `{a: {$all: []}}`, `{a: {$all: [1]}}`},
		{`{a: NaN}`, `{a: {$lt: 5}}`, `{a: NaN}`},
		{`{a: NumberDecimal("0.1")}`, `{a: 0.1}`, `{a: NumberDecimal("0.1")}`},
		{`{a: {y: 2, x: 1}}`, `{a: {x: 1, y: 2}}`, `{a: {y: 2, x: 1}}`},
		{`{a: "cb"}`, `{a: /^a/}`, `{a: /^a|b/}`},
		{`{a: "a"}`, `{a: /^ab/}`, `{a: /^ab?/}`},
		{`{a: 1.0}`, `{a: {$type: "int"}}`, `{a: 1}`},
		{`{a: [[1]]}`, `{a: {$size: 2}}`, `{a: [1]}`},
		{`{a: [[1]]}`, `{"a.0": 1}`, `{"a.0": {$elemMatch: {$eq: 1}}}`},
		{`{a: [1]}`, `{"a.b": {$exists: true}}`, `{"a.b": {$ne: null}}`},
	} {
		c := cache{all: documents(t, row[0])}
		c.add(t, parse(t, row[1]))
		q := parse(t, row[2])
		if direct, err := c.cold(q); len(direct) != 1 || err != nil || len(c.answers[0]) != 0 {
			t.Errorf("%v: the query gives %d documents (%v) and the cached one %d, want 1 and 0", row, len(direct), err, len(c.answers[0]))
		}
		if ids, _ := c.index.Find(q, Search[int]{}); ids != nil {
			t.Errorf("%s was taken to cover %s", row[1], row[2])
		}
	}
}

func TestAMissSaysWhy(t *testing.T) {
	for _, row := range [][3]string{
		{`{a: 1}`, `{a: 2}`, "no cached query covers"},
		{`{filter: {}, projection: {a: 1}}`, `{filter: {b: 1}, projection: {a: 1}}`, "lacks fields"},
		{`{filter: {}, projection: {a: 1}}`, `{filter: {}, projection: {a: 1}, sort: {b: 1}}`, "lacks fields"},
		{`{filter: {}, projection: {a: 1}}`, `{a: 1}`, "lacks fields"},
		{`{filter: {}, projection: {"a.b": 1}}`, `{filter: {}, projection: {a: 1}}`, "lacks fields"},
		{`{filter: {}, projection: {"a.b": 1}}`, `{filter: {}, projection: {"a.b": 1}, sort: {"a.b": 1}}`, "lacks fields"},
		{`{filter: {}, projection: {"a.0": 1}}`, `{filter: {"a.0": 1}, projection: {_id: 1}}`, "lacks fields"},
		{`{filter: {}, projection: {"a.b": 0}}`, `{filter: {}, projection: {a: 1}}`, "lacks fields"},
		{`{filter: {}, limit: 5}`, `{a: 1}`, "skip or a limit"},
		{`{filter: {}, skip: 5}`, `{a: 1}`, "skip or a limit"},
		{`[{$limit: 5}, {$match: {a: 1}}]`, `{a: 1}`, "no cached query covers"},
		{`{a: 1}`, `[{$limit: 5}, {$match: {a: 1}}]`, "no cached query covers"},
		{`{filter: {}, sort: {a: 1}}`, `{filter: {}, limit: 1}`, "own order"},
		{`{}`, `[{$group: {_id: "$a"}}]`, "$group needs a MongoDB server"},
		{`{}`, `{a: /x(?!y)/}`, "look-around"},
		{`{}`, `[{$sample: {size: 1}}]`, "never cached"},
		{`{$expr: true}`, `{a: 1}`, "no cached query covers"},
	} {
		if ids, why := find(t, Search[int]{}, row[1], row[0]); ids != nil || !strings.Contains(why, row[2]) {
			t.Errorf("%s after %s: got %v, %q, want a miss with %q", row[1], row[0], ids, why, row[2])
		}
	}
}

func TestUnderACollationOnlyQueriesWithoutStringsAreCovered(t *testing.T) {
	for query, hit := range map[string]bool{
		`{a: 1}`: true, `{a: /x/}`: true, `{a: "x"}`: false, `{a: {$lt: {b: ["x"]}}}`: false,
		`{a: {$elemMatch: {b: {$ne: "x"}}}}`: false, `{filter: {}, sort: {a: 1}}`: false, `[{$limit: 1}, {$match: {a: "x"}}]`: false,
	} {
		if ids, why := find(t, Search[int]{Collated: true}, query, `{}`); (ids != nil) != hit || !hit && !strings.Contains(why, "collation") {
			t.Errorf("%s: got %v, %q", query, ids, why)
		}
	}
	if ids, _ := find(t, Search[int]{Collated: true}, `{a: {$not: /x/}}`, `{a: {$ne: "x"}}`); ids != nil {
		t.Error(`a cached $ne "x" was used, though it may have left out "X"`)
	}
}

func TestTheSmallestUsableCoverIsTaken(t *testing.T) {
	var index Index[string]
	for id, count := range map[string]int64{`{}`: 100, `{a: {$gt: 0}}`: 50, `{a: {$gt: 1}}`: 20, `{a: 7}`: 1} {
		index.Add(id, parse(t, id), count)
	}
	expect := func(s Search[string], want ...string) {
		t.Helper()
		if ids, why := index.Find(parse(t, `{a: 5}`), s); !slices.Equal(ids, want) {
			t.Errorf("got %v, %q, want %v", ids, why, want)
		}
	}
	expect(Search[string]{}, `{a: {$gt: 1}}`)
	expect(Search[string]{Usable: func(id string) bool { return id == `{}` }}, `{}`)
	expect(Search[string]{Usable: func(string) bool { return false }})
	index.Remove(`{a: {$gt: 1}}`)
	expect(Search[string]{}, `{a: {$gt: 0}}`)
	index.Add(`{}`, parse(t, `{}`), 3)
	expect(Search[string]{}, `{}`)
}

func TestAnswersCombine(t *testing.T) {
	cached := []string{`{a: 1}`, `{b: 2}`, `{a: 2, c: 3}`, `{filter: {d: 4}, projection: {d: 1}}`, `{a: {$in: [1, 5]}}`}
	for query, want := range map[string][]int{
		`{$or: [{a: 1}, {b: 2}]}`:                           {0, 1},
		`{c: 3, a: {$in: [1, 2]}}`:                          {0, 2},
		`{$or: [{a: 1}, {b: 2}, {a: 5}]}`:                   {1, 4},
		`{$or: [{a: 1}, {b: 3}]}`:                           nil,
		`{$or: [{a: 1}, {d: 4}]}`:                           nil,
		`{filter: {$or: [{a: 1}, {b: 2}]}, limit: 1}`:       nil,
		`{$nor: [{a: {$ne: 1}, b: {$ne: 2}}], e: {$gt: 1}}`: {0, 1},
	} {
		if ids, why := find(t, Search[int]{}, query, cached...); !slices.Equal(ids, want) {
			t.Errorf("%s: got %v, %q, want %v", query, ids, why, want)
		}
	}
	if ids, _ := find(t, Search[int]{Single: true}, `{$or: [{a: 1}, {b: 2}]}`, cached...); ids != nil {
		t.Errorf("combined %v against the caller's wish", ids)
	}
}

func TestAProofOfTooManyCasesIsAMiss(t *testing.T) {
	var choices, pairs []string
	for i := range 40 {
		choices = append(choices, fmt.Sprintf(`{$or: [{a%d: 1}, {b%[1]d: 1}]}`, i))
		pairs = append(pairs, fmt.Sprintf(`{a%d: 1, b%[1]d: 2}`, i))
	}
	cached := `{$or: [` + strings.Join(pairs, ",") + `, {a39: 1, c: 1}, {b39: 1, c: 1}]}`
	if ids, why := find(t, Search[int]{}, `{c: 1, $and: [`+strings.Join(choices, ",")+`]}`, cached); ids != nil || !strings.Contains(why, "too much work") {
		t.Errorf("got %v, %q", ids, why)
	}
}

func TestVetLeavesDottedNullTestsOnArraysToTheServer(t *testing.T) {
	flat, nested := documents(t, `{a: {b: 1}} {c: [1]}`), documents(t, `{a: {b: 1}} {a: [1]}`)
	for query, doubtful := range map[string]bool{
		`{"a.b": null}`: true, `{"a.b": {$nin: [1, null]}}`: true, `{"a.b": {$gte: null}}`: true, `{a: {$elemMatch: {"b.c": null}}}`: true,
		`{"a.b": 1}`: false, `{a: null}`: false, `{"a.b": {$exists: false}}`: false,
	} {
		q := parse(t, query)
		if err := q.Vet(stream(flat)); err != nil {
			t.Errorf("%s with no array on its path: %v", query, err)
		}
		if err := q.Vet(stream(nested)); (err != nil) != doubtful {
			t.Errorf("%s with an array on its path: got %v", query, err)
		}
	}
}
