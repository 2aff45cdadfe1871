package lang

import (
	"bytes"
	"encoding/json"
	"errors"
	"io/fs"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"

	"go.mongodb.org/mongo-driver/v2/bson"

	"github.com/larderfs/larder/cache/query/internal/extjson"
)

// A mongoCase has an answer that its authors checked against MongoDB.
type mongoCase struct {
	Name             string
	Documents, Query json.RawMessage
	Expected         []json.RawMessage
	Ordered, Error   bool
}

func TestMongoCases(t *testing.T) {
	data, err := os.ReadFile("../../../../../shared/data/mongo-cases.jsonl")
	if errors.Is(err, fs.ErrNotExist) {
		t.Skip("the outside data is not here")
	} else if err != nil {
		t.Fatal(err)
	}
	outcomes := map[string]int{}
	for line := range bytes.Lines(data) {
		var c mongoCase
		if err := json.Unmarshal(line, &c); err != nil {
			t.Fatal(err)
		}
		outcomes[c.check(t)]++
	}
	for _, outcome := range slices.Sorted(maps.Keys(outcomes)) {
		t.Logf("%4d %s", outcomes[outcome], outcome)
	}
	if outcomes["right"] == 0 {
		t.Error("no case ran")
	}
}

func (c mongoCase) check(t *testing.T) (outcome string) {
	q, err := Parse(c.Query)
	if err != nil {
		if fault, ok := errors.AsType[*extjson.Error](err); !c.Error || !ok || fault.Line == 0 {
			t.Errorf("%s: %v", c.Name, err)
		}
		return "refused, as by MongoDB"
	}
	if fault, ok := errors.AsType[*extjson.Error](q.Declined()); ok {
		for _, feature := range []string{"a computed projection", "the projection operator", "$regex with"} {
			if strings.HasPrefix(fault.Cause, feature) {
				if feature == "$regex with" {
					feature = fault.Cause
				}
				if c.Error {
					feature += " (MongoDB refuses it)"
				}
				return "declined: " + feature
			}
		}
		t.Errorf("%s: %v", c.Name, fault)
		return "wrong"
	}
	// The driver reads the expected documents, so a fault of our reader cannot cancel out.
	want := make([]bson.Raw, len(c.Expected))
	for i, text := range c.Expected {
		if err := bson.UnmarshalExtJSON(text, true, &want[i]); err != nil {
			t.Fatalf("%s: %v", c.Name, err)
		}
	}
	held := cache{all: documents(t, string(c.Documents))}
	held.add(t, parse(t, "{}"))
	ids, why := held.index.Find(q, Search[int]{})
	if ids == nil {
		t.Errorf("%s: {} does not cover it: %s", c.Name, why)
	}
	cold, coldErr := held.cold(q)
	warm, warmErr := held.covered(q, ids)
	if (coldErr != nil) != c.Error || (warmErr != nil) != c.Error || !same(cold, want, c.Ordered) || !same(warm, want, c.Ordered) {
		t.Errorf("%s: %.300s\ncold, %v:\n%scovered, %v:\n%swant, error %v:\n%s", c.Name, c.Query, coldErr, show(cold), warmErr, show(warm), c.Error, show(want))
		return "wrong"
	}
	return "right"
}
