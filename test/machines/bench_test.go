package machines

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/larderfs/larder/cache"
	h "github.com/larderfs/larder/test/internal/harness"
	"github.com/larderfs/larder/test/internal/s3test"
)

// Each writer stores a small file in one shared folder and waits until it is published, without a pause.
func BenchmarkWriters(b *testing.B) {
	const length = 30 * time.Second
	for _, count := range []int{2, 8, 32} {
		b.Run(fmt.Sprint(count), func(b *testing.B) {
			s3test.Setenv(b)
			server := s3test.Start(b)
			stores := make([]*cache.Store, count)
			for i := range stores {
				store, err := cache.Open(b.TempDir(), cache.Options{Secret: []byte("secret"), Remote: server.URL("fleet"), Memory: 16 << 20})
				h.Check(b, err)
				b.Cleanup(func() { h.Check(b, store.Close()) })
				stores[i] = store
			}
			before := countCommits(b, server)
			server.SetFaults(s3test.Faults{Latency: 20 * time.Millisecond})
			server.ResetRequests()
			waits, start := make([][]float64, count), time.Now()
			var writers sync.WaitGroup
			for i, store := range stores {
				writers.Go(func() {
					for time.Since(start) < length && !b.Failed() {
						name := fmt.Sprintf("shared/%d-%d", i, len(waits[i]))
						if err := store.Put(name, strings.NewReader(name)); err != nil {
							b.Error(err)
						}
						waits[i] = append(waits[i], h.Seconds(func() {
							if err := store.Send(b.Context()); err != nil {
								b.Error(err)
							}
						}))
					}
				})
			}
			writers.Wait()
			seconds, requests, puts := time.Since(start).Seconds(), server.TotalRequests(), server.Requests()[http.MethodPut]
			commits, all := float64(countCommits(b, server)-before), slices.Concat(waits...)
			fewest := len(slices.MinFunc(waits, func(a, b []float64) int { return len(a) - len(b) }))
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(commits/seconds, "commits/s")
			b.ReportMetric(float64(requests)/commits, "requests/commit")
			b.ReportMetric(float64(puts)/commits, "PUTs/commit")
			b.ReportMetric(h.Median(all), "median-wait-s")
			b.ReportMetric(slices.Max(all), "longest-wait-s")
			b.ReportMetric(float64(fewest*count)/float64(len(all)), "least-share")
			if 4*fewest*count < len(all) {
				b.Errorf("a writer starved, with %d files of %d", fewest, len(all))
			}
		})
	}
}

func countCommits(b *testing.B, server *s3test.Server) (count int) {
	for name := range server.Objects(b) {
		if strings.Contains(name, "/commits/") {
			count++
		}
	}
	return count
}
