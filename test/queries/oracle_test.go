package queries

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"go.mongodb.org/mongo-driver/v2/bson"

	h "github.com/larderfs/larder/test/internal/harness"
)

// mongoCase has an answer that its authors checked against MongoDB.
type mongoCase struct {
	Name             string
	Documents, Query json.RawMessage
	Expected         []json.RawMessage
	Ordered, Error   bool
}

func TestMongoCasesColdAndCovered(t *testing.T) {
	data, err := os.ReadFile("../../../shared/data/mongo-cases.jsonl")
	if errors.Is(err, fs.ErrNotExist) {
		t.Skip("the outside data is not here")
	}
	h.Check(t, err)
	m := onExports(t, nil).Mount
	var cases []mongoCase
	for line := range bytes.Lines(data) {
		var c mongoCase
		h.Check(t, json.Unmarshal(line, &c))
		h.Write(t, fmt.Sprintf("%s/exports/%d.json", m.Home, len(cases)), c.Documents)
		cases = append(cases, c)
	}
	outcomes := map[string]int{}
	for i, c := range cases {
		f := in(m, fmt.Sprint(i))
		f.save("all", `{}`)
		f.save("q", string(c.Query))
		cold := c.check(t, f, false)
		if cold == "right" {
			h.Check(t, os.Remove(f.path("q.result.jsonl")))
		}
		f.result("all")
		h.Equal(t, c.Name+", covered", c.check(t, f, true), cold)
		outcomes[cold]++
	}
	t.Log(outcomes)
	h.Equal(t, "some are right", outcomes["right"] > 0, true)
}

func (c mongoCase) check(t *testing.T, f folder, covered bool) (outcome string) {
	result, err := os.ReadFile(f.path("q.result.jsonl"))
	report := f.report("q")
	if errors.Is(err, syscall.EINVAL) {
		for _, feature := range []string{"computed projection", "projection operator", "$regex"} {
			if !c.Error && strings.Contains(report.Error, feature) && strings.Contains(report.Error, "needs a MongoDB server") {
				return "declined: " + feature
			}
		}
		if c.Error {
			return "refused, as by MongoDB"
		}
	}
	var got, want []string
	for line := range bytes.Lines(result) {
		got = append(got, relaxed(t, line))
	}
	for _, document := range c.Expected {
		want = append(want, relaxed(t, document))
	}
	if !c.Ordered {
		slices.Sort(got)
		slices.Sort(want)
	}
	if err != nil || c.Error || report.Hit != covered || !slices.Equal(got, want) {
		t.Errorf("%s: %v, %+v\ngot  %.400s\nwant %.400s", c.Name, err, report, fmt.Sprint(got), fmt.Sprint(want))
		return "wrong"
	}
	return "right"
}

// relaxed spells a document as the official driver does.
func relaxed(t *testing.T, text []byte) string {
	var document bson.Raw
	h.Check(t, bson.UnmarshalExtJSON(text, false, &document))
	text, err := bson.MarshalExtJSON(document, false, false)
	h.Check(t, err)
	return string(text)
}
