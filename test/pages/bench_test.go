package pages

import (
	"bufio"
	"fmt"
	"os"
	"slices"
	"testing"
	"time"

	h "github.com/larderfs/larder/test/internal/harness"
)

// BenchmarkPageTurns reads pages 1 to 60, then 200 down to 141, a turn every 50 ms, from a server that takes 200 ms.
func BenchmarkPageTurns(b *testing.B) {
	back := upTo(141, 200)
	slices.Reverse(back)
	for _, policy := range []string{"adaptive", "forward", "history"} {
		b.Run(policy, func(b *testing.B) {
			s := serve(b, 5000, quirks{latency: 200 * time.Millisecond})
			_, f := mount(b, s.url, fmt.Sprintf("policy = %q", policy))
			var seconds []float64
			for _, page := range slices.Concat(upTo(1, 60), back) {
				seconds = append(seconds, h.Seconds(func() { _, err := f.page(page); h.Check(b, err) }))
				time.Sleep(50 * time.Millisecond)
			}
			f.settled()
			waits, fetched := f.info().Waits, float64(s.itemsMoved())/(120*pageSize)
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(float64(waits), "waits")
			b.ReportMetric(fetched, "fetched/read")
			b.ReportMetric(float64(len(s.requests())), "requests")
			b.ReportMetric(1000*h.Median(seconds), "ms/median-turn")
			if policy == "adaptive" && (waits > 6 || fetched > 2) {
				b.Errorf("%d waits, and %.2f times the items that were read: %s", waits, fetched, s.asked())
			}
		})
	}
}

// BenchmarkMillionItems mirrors 1,000,000 items with --memory 64MiB, and again after 1,000 edits and 10 deletions.
func BenchmarkMillionItems(b *testing.B) {
	const memory = 64 * h.MiB
	s := serve(b, 1_000_000, quirks{})
	m, _ := prepare(b, s.url, append(rangeSync, `ttl = "0s"`)...)
	m.Lifetime = 20 * time.Minute
	m.Start("--memory", fmt.Sprint(memory))
	peak := h.Peak(b, m.Memory)
	b.ReportMetric(0, "ns/op")
	sync := func(name string) {
		before := s.itemsMoved()
		var file *os.File
		b.ReportMetric(h.Seconds(func() { file = h.Open(b, m.Path("pages/cards/items.jsonl"), os.O_RDONLY) }), "s-"+name)
		defer file.Close()
		b.ReportMetric(float64(s.itemsMoved()-before), "moved-"+name)
		want := map[string]bool{}
		for _, item := range s.items() {
			want[item] = true
		}
		for lines := bufio.NewScanner(file); lines.Scan(); delete(want, lines.Text()) {
			if !want[lines.Text()] {
				b.Fatalf("%s is stale, or comes twice", lines.Text())
			}
		}
		h.Equal(b, "items missing", len(want), 0)
	}
	sync("first")
	sync("unchanged")
	s.change(func() {
		for i := range 1000 {
			s.cards[i*997].modified = s.tick()
		}
		for i := range 10 {
			s.cards = slices.Delete(s.cards, i*99_991+1, i*99_991+2)
		}
	})
	sync("changed")
	most := peak()
	if b.ReportMetric(float64(most)/h.MiB, "MiB-RssAnon"); most > memory {
		b.Errorf("the daemon took %d bytes", most)
	}
}
