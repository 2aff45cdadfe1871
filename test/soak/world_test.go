package soak

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	h "github.com/larderfs/larder/test/internal/harness"
	"github.com/larderfs/larder/test/internal/mongotest"
	"github.com/larderfs/larder/test/internal/s3test"
)

const (
	originObjects = 12
	itemCount     = 600
	pageSize      = 12
	prices        = 500
)

// weather is how all servers behave during a round. The web site takes its faults from those of S3.
type weather struct {
	name   string
	faults s3test.Faults
	mongo  mongotest.State
}

var (
	calm     = weather{name: "calm"}
	weathers = []weather{
		calm,
		{"flaky", s3test.Faults{FailShare: 0.3, LoseReplyShare: 0.2}, mongotest.Up},
		{"down", s3test.Faults{Down: true}, mongotest.Down},
		{"slow", s3test.Faults{Latency: 100 * time.Millisecond}, mongotest.Up},
		{"hung", s3test.Faults{Hang: true}, mongotest.Hung},
		calm,
	}
)

// world is every server that the mount talks to, all on loopback.
type world struct {
	s3    *s3test.Server
	mongo *mongotest.Server
	site  *site
}

func newWorld(t testing.TB) *world {
	w := &world{s3test.Start(t), mongotest.Start(t), newSite(t)}
	w.mongo.Insert("items", items()...)
	return w
}

func (w *world) set(to weather) {
	w.s3.SetFaults(to.faults)
	w.mongo.Set(to.mongo)
	w.site.faults.Store(&to.faults)
}

func (w *world) config() string {
	return fmt.Sprintf(`remote = %q
		[origins.site]
		source = "%s/files/"
		ttl = "1s"
		[pages.items]
		source = "%[2]s/items"
		page-size = %d
		ttl = "3s"
		retry = "1s"
		[queries.db]
		source = %q
		ttl = "3s"
	`, w.s3.URL("soak"), w.site.URL, pageSize, w.mongo.URI())
}

func priceOf(item int) int { return item * 37 % prices }

// items are both the paged source's and the database's, spelled as results are.
var items = sync.OnceValue(func() (all []string) {
	for i := range itemCount {
		all = append(all, fmt.Sprintf(`{"_id":%d,"price":%d,"text":"%x"}`, i, priceOf(i), h.Random(fmt.Sprint(i), 200)))
	}
	return all
})

func jsonArray(items []string) []byte { return []byte("[" + strings.Join(items, ",") + "]") }

// object starts with its version. All versions of a name have one size.
func object(name string, version uint64) []byte {
	content := h.Random(fmt.Sprint(name, "@", version), 8+int(crc32.ChecksumIEEE([]byte(name))%(6*h.MiB)))
	binary.BigEndian.PutUint64(content, version)
	return content
}

// site serves files for origins and downloads, and a paged API.
type site struct {
	*httptest.Server
	faults   atomic.Pointer[s3test.Faults]
	versions [originObjects]atomic.Uint64
}

func newSite(t testing.TB) *site {
	s := &site{}
	s.faults.Store(&calm.faults)
	mux := http.NewServeMux()
	mux.HandleFunc("/files/{name}", s.serveFile)
	mux.HandleFunc("/items", servePage)
	s.Server = httptest.NewServer(s.misbehave(mux))
	t.Cleanup(s.Close)
	return s
}

func (s *site) misbehave(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		for s.faults.Load().Hang && r.Context().Err() == nil {
			time.Sleep(20 * time.Millisecond)
		}
		f := s.faults.Load()
		time.Sleep(f.Latency)
		switch {
		case f.Down:
			panic(http.ErrAbortHandler)
		case rand.Float64() < f.FailShare:
			http.Error(w, "try again", http.StatusServiceUnavailable)
		case rand.Float64() < f.LoseReplyShare:
			next.ServeHTTP(&cutWriter{w, rand.N(1 << rand.N(20))}, r)
		default:
			next.ServeHTTP(w, r)
		}
	})
}

// cutWriter drops the connection in the middle of a body.
type cutWriter struct {
	http.ResponseWriter
	left int
}

func (w *cutWriter) Write(data []byte) (int, error) {
	n, err := w.ResponseWriter.Write(data[:min(len(data), w.left)])
	if w.left -= n; n < len(data) {
		_ = http.NewResponseController(w.ResponseWriter).Flush() // the client may be gone
		panic(http.ErrAbortHandler)
	}
	return n, err
}

func (s *site) serveFile(w http.ResponseWriter, r *http.Request) {
	name, version := r.PathValue("name"), uint64(0)
	if number, err := strconv.Atoi(name); err == nil {
		version = s.versions[number].Load()
	}
	w.Header().Set("ETag", fmt.Sprintf(`"%d"`, version))
	http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(object(name, version)))
}

// servePage counts pages from 1, and answers 0 as 1.
func servePage(w http.ResponseWriter, r *http.Request) {
	number, _ := strconv.Atoi(r.FormValue("page")) // 0 if there is none
	size, err := strconv.Atoi(r.FormValue("perPage"))
	if err != nil {
		size = pageSize
	}
	first := min(max(number-1, 0)*size, itemCount)
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("X-Total-Count", fmt.Sprint(itemCount))
	_, _ = w.Write(jsonArray(items()[first:min(first+size, itemCount)])) // the client may be gone
}
