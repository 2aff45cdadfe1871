package lang

import (
	"fmt"
	"runtime"
	"strings"
	"testing"
)

func repeated(count int, format string) string {
	var out strings.Builder
	for i := range count {
		fmt.Fprintf(&out, format, i)
	}
	return out.String()
}

// measure returns what parsing allocates in all, and what the query then holds.
func measure(t *testing.T, text string) (q *Query, allocated, held int64) {
	var before, after runtime.MemStats
	runtime.GC()
	runtime.GC() // pools take two
	runtime.ReadMemStats(&before)
	q = parse(t, text)
	runtime.GC()
	runtime.GC()
	runtime.ReadMemStats(&after)
	runtime.KeepAlive(text)
	return q, int64(after.TotalAlloc - before.TotalAlloc), int64(after.HeapAlloc) - int64(before.HeapAlloc)
}

func TestMemoryIsBoundedAndCounted(t *testing.T) {
	const mostAllocated, noise = 96 << 20, 32 << 10
	fields := "{" + repeated(20_000, "a%d: 1,") + "}"
	for name, text := range map[string]string{
		"fields":     fields,
		"nested nor": strings.Repeat("{$nor: [", 120) + fields + strings.Repeat("]}", 120),
		"nested and": strings.Repeat("{b: 1, $and: [", 120) + fields + strings.Repeat("]}", 120),
		"nested not": "{a: " + strings.Repeat("{$not: ", 240) + "{$all: [" + repeated(20_000, "%d,") + "]}" + strings.Repeat("}", 241),
		"values":     "{a: {$in: [" + strings.Repeat("1,", 400_000) + "]}}",
		"repeats":    `{a: /(abcdefghijklmnopqrstuvwxyz){1000}/}`,
		"classes":    `{a: /^\p{L}{100}$/}`,
		"patterns":   "{a: {$in: [" + repeated(2000, "/^x%d/i,") + "]}}",
		"bits":       `{a: {$bitsAllSet: BinData(0, "` + strings.Repeat("////", 50_000) + `")}}`,
		"projection": "{filter: {a: 1}, projection: {" + repeated(5000, "a%d.b.c.d.e.f.g.h: 1,") + "}}",
	} {
		q, allocated, held := measure(t, text)
		if allocated > mostAllocated {
			t.Errorf("%s: parsing %d bytes allocated %d", name, len(text), allocated)
		}
		if counted := q.Memory(); held > counted+noise {
			t.Errorf("%s: it holds %d bytes, and counts as %d", name, held, counted)
		}
	}
}
