package queries

import (
	"bufio"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"go.mongodb.org/mongo-driver/v2/bson"

	h "github.com/larderfs/larder/test/internal/harness"
	"github.com/larderfs/larder/test/internal/mongotest"
)

// A hit is timed from open to the last byte, and is new to the kernel's cache.
// The server is timed through the driver alone, with no decoding.
func BenchmarkCoveredHit(b *testing.B) {
	const count, rounds, leastRatio = 5000, 15, 20
	f, server := onServer(b, listings(count))
	f.save("all", `{}`)
	f.result("all")
	var hits, asks []float64
	for round := range rounds {
		text := fmt.Sprintf(`{"beds": {"$gte": 2}, "price": {"$lt": %d}}`, 1000+round)
		f.save("q", text)
		hits = append(hits, h.Seconds(func() { f.result("q") }))
		report := f.report("q")
		h.Equal(b, "covered by", report.CoveredBy, "all.json")

		var filter bson.Raw
		h.Check(b, bson.UnmarshalExtJSON([]byte(text), false, &filter))
		asks = append(asks, h.Seconds(func() {
			cursor, err := server.DB.Collection("c").Find(b.Context(), filter)
			h.Check(b, err)
			var found int64
			for cursor.Next(b.Context()) {
				found++
			}
			h.Equal(b, "documents", found, report.Count)
		}))
	}
	hit, ask := h.Median(hits), h.Median(asks)
	b.ReportMetric(hit*1000, "hit-ms")
	b.ReportMetric(ask*1000, "server-ms")
	b.ReportMetric(ask/hit, "times-faster")
	if ask/hit < leastRatio {
		b.Errorf("a hit is %.1f times faster than the server, want %d", ask/hit, leastRatio)
	}
}

func BenchmarkHitAmong10000Answers(b *testing.B) {
	const answers, rounds = 10_000, 51
	f := onExports(b, listings(10))
	for i := range answers {
		f.save("wide", fmt.Sprintf(`{"price": {"$gte": %d, "$lt": %d}, "beds": {"$gte": 2}}`, i*10, i*10+10))
		f.result("wide")
	}
	f.Remount()
	var hits []float64
	for round := range rounds {
		f.save("q", fmt.Sprintf(`{"price": %d, "beds": 3}`, round*answers*10/rounds))
		hits = append(hits, h.Seconds(func() { f.result("q") }))
		h.Equal(b, "hit", f.report("q").Hit, true)
	}
	b.ReportMetric(hits[0]*1000, "first-ms")
	b.ReportMetric(h.Median(hits)*1000, "hit-ms")
	b.ReportMetric(float64(f.Memory())/h.MiB, "RssAnon-MiB")
}

func BenchmarkMillionDocuments(b *testing.B) {
	const count, memory = 1_000_000, 64 * h.MiB
	all := listings(count)
	onScriptedServer := func(b *testing.B, flags ...string) folder { // FerretDB would take minutes to load
		const batchSize = 10_000
		server, documents := mongotest.Start(b), strings.Join(all[:batchSize], ",")
		server.Insert("c", all[0])
		server.Answer("find", batch(b, "firstBatch", 1, documents))
		middle := slices.Repeat([]bson.Raw{batch(b, "nextBatch", 1, documents)}, count/batchSize-2)
		server.Answer("getMore", append(middle, batch(b, "nextBatch", 0, documents))...)
		return in(h.Start(b, append(flags, "--queries", "db="+server.URI())...), "c")
	}
	onExport := func(b *testing.B, flags ...string) folder { return onExports(b, all, flags...) }
	for _, c := range []struct {
		name, maxSize, text string
		start               func(*testing.B, ...string) folder
	}{
		{"streamed-from-a-server", "8MiB", `{}`, onScriptedServer},
		{"streamed", "8MiB", `{}`, onExport},
		{"kept", "10GiB", `{}`, onExport},
		{"sorted", "10GiB", `{filter: {}, sort: {price: -1}}`, onExport},
		{"sorted-and-streamed", "8MiB", `{filter: {}, sort: {price: -1}}`, onExport},
	} {
		b.Run(c.name, func(b *testing.B) {
			f := c.start(b, "--max-size", c.maxSize, "--memory", fmt.Sprint(memory))
			f.save("q", c.text)
			peak, start := h.Peak(b, f.Memory), time.Now()
			file, err := os.Open(f.path("q.result.jsonl"))
			h.Check(b, err)
			defer file.Close()
			found, scanner := 0, bufio.NewScanner(file)
			scanner.Buffer(make([]byte, 128<<10), h.MiB)
			for scanner.Scan() {
				found++
			}
			h.Check(b, scanner.Err())
			h.Equal(b, "documents", found, count)
			b.ReportMetric(time.Since(start).Seconds(), "s")
			used := peak()
			if b.ReportMetric(float64(used)/h.MiB, "RssAnon-MiB"); used > memory {
				b.Errorf("the daemon took %d bytes, with --memory %d", used, memory)
			}
		})
	}
}
