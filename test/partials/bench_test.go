package partials

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"testing"
	"time"

	"github.com/larderfs/larder/internal/onefile"
	h "github.com/larderfs/larder/test/internal/harness"
)

// BenchmarkLastKilobyte times a read of the end of a slow download that has just started.
func BenchmarkLastKilobyte(b *testing.B) {
	const size, target = 24 * h.MiB, 3.0
	m, content := startRelease(b), h.Random("f", size)
	server := onefile.Start(b, onefile.File{Content: content, Rate: h.MiB / 2})
	var waits, totals []float64
	for range 3 {
		totals = append(totals, h.Seconds(func() {
			m.Larder("get", server.URL, m.Path("f"), "--no-wait").Want(b, 0)
			waits = append(waits, h.Seconds(func() {
				h.Equal(b, "the last kilobyte", m.Shell("tail -c 1024 mnt/partial/f"), string(content[size-1024:]))
			}))
			m.Larder("get", server.URL, m.Path("f")).Want(b, 0)
		}))
	}
	b.ReportMetric(h.Median(waits), "s/last-KiB")
	b.ReportMetric(h.Median(totals), "s/download")
	if h.Median(waits) > target {
		b.Errorf("the last kilobyte took %.1f s, over %v", h.Median(waits), target)
	}
}

// BenchmarkGetAgainstCurl takes turns between "larder get" and curl -o into the mount.
func BenchmarkGetAgainstCurl(b *testing.B) {
	const size = 1024 * h.MiB
	h.NeedTools(b, "curl")
	content := h.Random("f", size)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("ETag", `"1"`)
		http.ServeContent(largeWrites{w}, r, "", time.Time{}, bytes.NewReader(content))
	}))
	defer server.Close()
	commands := map[string]string{"get": "larder get %s mnt/f", "curl": "curl -sSf %s -o mnt/f"}
	seconds := map[string][]float64{}
	for range 5 {
		for name, command := range commands {
			m := startRelease(b) // a new store, with nothing to share chunks with
			seconds[name] = append(seconds[name], h.Seconds(func() { m.Shell(fmt.Sprintf(command, server.URL)) }))
			h.Equal(b, "size", h.Stat(b, m.Path("f")).Size, size)
			m.Unmount()
			h.Check(b, os.RemoveAll(m.CacheDir))
		}
	}
	get, curl := h.Median(seconds["get"]), h.Median(seconds["curl"])
	b.ReportMetric(size/h.MiB/get, "get-MiB/s")
	b.ReportMetric(size/h.MiB/curl, "curl-MiB/s")
	if get > curl {
		b.Errorf("get took %.1f s, and curl %.1f s", get, curl)
	}
}

// largeWrites keeps the server from taking more of the cores than its clients.
type largeWrites struct{ http.ResponseWriter }

func (w largeWrites) ReadFrom(r io.Reader) (int64, error) {
	return io.CopyBuffer(struct{ io.Writer }{w.ResponseWriter}, r, make([]byte, 256<<10))
}
