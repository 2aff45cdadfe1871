package origins

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"sync/atomic"
	"testing"
	"time"

	h "github.com/larderfs/larder/test/internal/harness"
	"github.com/larderfs/larder/test/internal/s3test"
)

// endless repeats some bytes that do not compress.
type endless []byte

func (e endless) ReadAt(dst []byte, offset int64) (n int, _ error) {
	for n < len(dst) {
		n += copy(dst[n:], e[(offset+int64(n))%int64(len(e)):])
	}
	return n, nil
}

// BenchmarkGibibyteOrigin reads a 1 GiB file from a web server that is 20 ms away.
func BenchmarkGibibyteOrigin(b *testing.B) {
	var sent atomic.Int64
	content := endless(h.Random("a", 4*h.MiB+1))
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		time.Sleep(20 * time.Millisecond)
		w.Header().Set("ETag", `"1"`)
		http.ServeContent(countingWriter{w, &sent}, r, "f.bin", time.Time{}, io.NewSectionReader(content, 0, h.GiB))
	}))
	b.Cleanup(server.Close)
	m := mountRelease(b, server.URL, "1h", "--max-size", "2GiB")
	b.ReportMetric(0, "ns/op")

	var most int64
	for _, offset := range []int64{0, 300*h.MiB + 12345, 512*h.MiB - 50, h.GiB - 100} {
		sent.Store(0)
		readAt(b, at(m, "f.bin"), offset, 100)
		time.Sleep(500 * time.Millisecond) // for anything that is read ahead
		most = max(most, sent.Load())
	}
	if b.ReportMetric(float64(most)/h.MiB, "MiB-for-100-bytes"); most > 2*h.MiB {
		b.Errorf("100 bytes fetched %d", most)
	}

	readAll := func() {
		file := h.Open(b, at(m, "f.bin"), os.O_RDONLY)
		defer file.Close()
		_, err := io.CopyBuffer(struct{ io.Writer }{io.Discard}, struct{ io.Reader }{file}, make([]byte, 128*h.KiB))
		h.Check(b, err)
	}
	sent.Store(0)
	peak := h.Peak(b, m.Memory)
	b.ReportMetric(1024/h.Seconds(readAll), "cold-MiB/s")
	b.ReportMetric(float64(peak())/h.MiB, "peak-MiB")
	b.ReportMetric(float64(sent.Load())/h.MiB, "MiB-for-all")
	m.Remount()
	b.ReportMetric(1024/h.Seconds(readAll), "cached-MiB/s")
}

// BenchmarkLargeOriginFolder runs "ls -l" on 100,000 keys that were never listed.
func BenchmarkLargeOriginFolder(b *testing.B) {
	server := s3test.Start(b)
	for i := range 100_000 {
		server.Plant(b, fmt.Sprintf("data/many/%06d.jpg", i), "x")
	}
	m := mountRelease(b, server.URL("data"), "1h", "--max-size", "1GiB")
	peak := h.Peak(b, m.Memory)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(h.Seconds(func() { h.Equal(b, "lines", m.Shell("ls -l mnt/origins/o/many | wc -l"), "100001\n") }), "s")
	b.ReportMetric(float64(server.TotalRequests()), "requests")
	b.ReportMetric(float64(peak())/h.MiB, "peak-MiB")
}
