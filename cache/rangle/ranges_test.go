package rangle

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

func parseRanges(t *testing.T, text string) (ranges []Range) {
	t.Helper()
	for field := range strings.FieldsSeq(text) {
		var from, to int64
		var count int
		if _, err := fmt.Sscanf(field, "%d-%d:%d", &from, &to, &count); err != nil {
			t.Fatal(err)
		}
		ranges = append(ranges, Range{From: Number(from), To: Number(to), Count: count})
	}
	return ranges
}

func TestRanges(t *testing.T) {
	const five = "0-10:2 10-20:2 20-30:3 30-40:2 40-50:2"
	for _, c := range []struct {
		name, held string
		items      []int64
		maxChunks  int
		want       string
	}{
		{"nothing held", "", []int64{-4, 7}, 5, "0->"},
		{"nothing newer", five, []int64{1, 50}, 5, five},
		{"room for one more", "0-10:2", []int64{11}, 5, "0-10:2 10->"},
		{"the oldest stale one joins the next", five, []int64{1, 1, 11, 18, 52, 23, 24, 32, 34, 42, 48}, 5, "0-10:2 10-20:2 20-40:4 40-50:2 50->"},
		{"the last joins the one before", five, []int64{1, 1, 11, 18, 22, 23, 24, 32, 34, 42, 58}, 5, "0-10:2 10-20:2 20-30:3 30-50:3 50->"},
		{"the oldest of the smallest pairs", five, []int64{1, 1, 11, 18, 22, 23, 24, 32, 34, 42, 48, 51}, 5, "0-20:4 20-30:3 30-40:2 40-50:2 50->"},
		{"the smallest pair", "0-10:3 10-20:1 20-30:1", []int64{1, 2, 3, 20, 30, 31}, 3, "0-10:3 10-30:2 30->"},
		{"a count of 0 is valid", "0-10:1 10-20:1 20-30:3 30-40:0", []int64{1, 11, 21, 22, 23, 41}, 4, "0-20:2 20-30:3 30-40:0 40->"},
		{"a ratio at the limit is valid", "0-10:10 10-20:1 20-30:1", []int64{1, 1, 1, 1, 1, 1, 1, 1, 1, 11, 21, 31}, 3, "0-10:10 10-30:2 30->"},
		{"the first has no lower bound", "0-10:2 10-20:1 20-30:0", []int64{-1, 0, 11, 31}, 3, "0-10:2 10-30:1 30->"},
		{"room for only one", "0-10:2", []int64{11}, 1, "0->"},
	} {
		var items []Time
		for _, n := range c.items {
			items = append(items, Number(n))
		}
		held := parseRanges(t, c.held)
		got := Ranges(slices.Values(items), held, Options{MaxChunks: c.maxChunks, MinValidRatio: 0.9})
		if text := strings.Trim(fmt.Sprint(got), "[]"); text != c.want {
			t.Errorf("%s: got %s, want %s", c.name, text, c.want)
		}
		if !slices.Equal(held, parseRanges(t, c.held)) {
			t.Errorf("%s: the caller's ranges were changed", c.name)
		}
	}
}

func TestTimesKeepTheirOrderAndForm(t *testing.T) {
	for _, rising := range [][]string{
		{`-1.5`, `-1`, `0`, `1e-3`, `0.5`, `"9"`, `10`, `{"$numberLong":"11"}`, `1700000000000000001`, `1700000000000000002`},
		{`1700000000.123456788`, `1700000000.123456789`},
		{
			`{"$date":{"$numberLong":"-1000"}}`, `"2024-01-01"`, `"2024-01-01T03:00:00+02:00"`, `"2024-01-01 02:00:00"`,
			`"2024-01-01T02:00:00.000000001Z"`, `{"$date":"2024-01-01T02:00:00.001Z"}`, `"Mon, 01 Jan 2024 03:00:00 GMT"`,
		},
	} {
		var before Time
		for i, json := range rising {
			got, err := ParseTime(json)
			form, _ := got.MarshalText()
			if err != nil || string(form) != json || i > 0 && got.Compare(before) <= 0 {
				t.Errorf("%s became %s, %v; the one before is %s", json, form, err, before)
			}
			before = got
		}
	}
	for _, json := range []string{`true`, `"01/02/2024"`, `1e99`, `1e999999999`, `{}`, `[1]`, `""`} {
		if got, err := ParseTime(json); err == nil {
			t.Errorf("%s was taken for %s", json, got)
		}
	}
}

func ExampleRanges() {
	held := []Range{{From: Number(0), To: Number(10), Count: 2}, {From: Number(10), To: Number(20), Count: 1}}
	modified := []Time{Number(4), Number(15), Number(23)}
	fmt.Println(Ranges(slices.Values(modified), held, DefaultOptions()))
	// Output: [0-10:2 10-20:1 20->]
}
