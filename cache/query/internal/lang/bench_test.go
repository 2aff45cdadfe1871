package lang

import (
	"fmt"
	"strings"
	"testing"

	"go.mongodb.org/mongo-driver/v2/bson"

	"github.com/larderfs/larder/cache/query/internal/extjson"
	"github.com/larderfs/larder/cache/query/internal/sorttest"
)

func listings(count int) string {
	var text strings.Builder
	for i := range count {
		fmt.Fprintf(&text, `{"_id":{"$oid":"%024x"},"name":"Flat %d near the beach","summary":"%s","beds":%d,"price":{"$numberDecimal":"%d.00"},`+
			`"rating":%d.25,"seen":{"$date":"2024-01-31T12:00:00Z"},"amenities":["Wifi","Kitchen","TV"],"address":{"country":"C%d","at":[-8.61308,41.1413]}}`+"\n",
			i, i, strings.Repeat("Bright and quiet. ", 10), i%6, 20+i%300, i%5, i%9)
	}
	return text.String()
}

const narrowQuery = `{filter: {beds: {$gte: 2}, price: {$lt: 250}, amenities: "Wifi", "address.country": {$nin: ["C1", "C2"]}}, projection: {summary: 0}}`

func writeResult(t testing.TB, q *Query, docs []bson.Raw, line []byte) {
	for doc, err := range q.Run(stream(docs), sorttest.InMemory) {
		if err == nil {
			_, err = extjson.AppendLine(line, doc)
		}
		if err != nil {
			t.Fatal(err)
		}
	}
}

func TestAHitDoesNotAllocateForEachDocument(t *testing.T) {
	q, docs, line := parse(t, narrowQuery), documents(t, listings(1000)), make([]byte, 0, 1024)
	if n := testing.AllocsPerRun(3, func() { writeResult(t, q, docs, line) }); n > 50 {
		t.Errorf("%v allocations for %d documents", n, len(docs))
	}
}

func BenchmarkHitOver5000(b *testing.B) {
	docs, line := documents(b, listings(5000)), make([]byte, 0, 1024)
	for _, row := range [][2]string{{"all", `{}`}, {"narrow", narrowQuery}, {"pattern", `{name: /7 NEAR/i}`}, {"sorted", `{$sort: {price: -1, name: 1}}`}} {
		b.Run(row[0], func(b *testing.B) {
			q := parse(b, row[1])
			b.ReportAllocs()
			for b.Loop() {
				writeResult(b, q, docs, line)
			}
		})
	}
}

func BenchmarkReadExport(b *testing.B) {
	text := listings(5000)
	b.SetBytes(int64(len(text)))
	b.ReportAllocs()
	for b.Loop() {
		for _, err := range extjson.Documents(strings.NewReader(text)) {
			if err != nil {
				b.Fatal(err)
			}
		}
	}
}

// All cached queries test the same fields, and the cover is the largest, so each must be tried.
func BenchmarkFindAmong10000(b *testing.B) {
	var index Index[int]
	for i := range 10_000 {
		shapes := []string{
			`{beds: {$gte: 2}, country: "C%d", price: {$gte: %[1]d, $lt: 1e6}}`,
			`{price: {$gte: %d, $lte: %[1]d.5}}`,
			`{beds: {$gt: 0}, country: /^C%d$/}`,
			`{beds: {$in: [2, 3, 4]}, $or: [{country: "C%d"}, {price: %[1]d, country: {$exists: false}}]}`,
		}
		index.Add(i, parse(b, fmt.Sprintf(shapes[i%len(shapes)], i)), int64(i))
	}
	for _, row := range []struct {
		name, query string
		answers     int
	}{
		{"hit", `{country: "C9999", beds: {$in: [3, 4]}, price: {$gt: 20000, $lt: 30000}}`, 1},
		{"miss", `{country: "elsewhere", beds: {$in: [3, 4]}, price: {$gt: 20000, $lt: 30000}}`, 0},
		{"combined", `{country: {$in: ["C9996", "C9999"]}, beds: 3, price: 20000}`, 2},
	} {
		b.Run(row.name, func(b *testing.B) {
			q := parse(b, row.query)
			b.ReportAllocs()
			for b.Loop() {
				if ids, why := index.Find(q, Search[int]{}); len(ids) != row.answers || strings.Contains(why, "work") {
					b.Fatalf("got %v, %q", ids, why)
				}
			}
		})
	}
}
