package origins

import (
	"bytes"
	"fmt"
	"hash/crc32"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	h "github.com/larderfs/larder/test/internal/harness"
	"github.com/larderfs/larder/test/internal/s3test"
)

func TestMain(m *testing.M) { h.Main(m) }

const maxSize = 32 * h.MiB

// source is a bucket, a web server or a folder.
type source struct {
	address string
	lists   bool
	put     func(name string, content []byte)
	setDown func(down bool)
	// traffic is the requests and the bytes so far. It is nil for a folder.
	traffic func() (requests int, bytes int64)
}

// eachKind runs a test on one mount for each kind of source, as origins/o.
func eachKind(t *testing.T, test func(*testing.T, source)) {
	for name, start := range map[string]func(testing.TB) source{
		"s3": func(t testing.TB) source { return bucketSource(t, s3test.Start(t)) }, "folder": folderSource,
		"web": func(t testing.TB) source { return startSite(t).source() },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, start(t))
		})
	}
}

func bucketSource(t testing.TB, server *s3test.Server) source {
	return source{
		address: server.URL("data"), lists: true,
		put:     func(name string, content []byte) { server.Plant(t, "data/"+name, string(content)) },
		setDown: func(down bool) { server.SetFaults(s3test.Faults{Down: down}) },
		traffic: func() (int, int64) { return server.TotalRequests(), server.Downloaded() },
	}
}

func folderSource(t testing.TB) source {
	dir := t.TempDir() + "/data"
	h.Check(t, os.Mkdir(dir, 0o755))
	return source{
		address: dir, lists: true,
		put: func(name string, content []byte) {
			h.Check(t, os.MkdirAll(filepath.Dir(dir+"/"+name), 0o755))
			h.Write(t, dir+"/"+name, content)
		},
		setDown: func(down bool) {
			if down {
				h.Check(t, os.Rename(dir, dir+".away"))
				h.Check(t, os.Mkdir(dir, 0o755)) // as a drive leaves its mount point
			} else {
				h.Check(t, os.Remove(dir))
				h.Check(t, os.Rename(dir+".away", dir))
			}
		},
	}
}

// site is a web server that knows files alone: a folder's URL gives 404.
type site struct {
	url      string
	files    sync.Map
	down     atomic.Bool
	requests atomic.Int64
	sent     atomic.Int64
	// serve, if set, replaces a well-behaved reply.
	serve atomic.Pointer[serveFunc]
}

type serveFunc func(w http.ResponseWriter, r *http.Request, content []byte)

func serveWell(w http.ResponseWriter, r *http.Request, content []byte) {
	w.Header().Set("ETag", fmt.Sprintf(`"%x"`, crc32.ChecksumIEEE(content)))
	http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(content))
}

func startSite(t testing.TB) *site {
	s := &site{}
	s.serveWith(serveWell)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.requests.Add(1)
		content, found := s.files.Load(strings.TrimPrefix(r.URL.Path, "/data/"))
		switch {
		case s.down.Load():
			panic(http.ErrAbortHandler)
		case found:
			(*s.serve.Load())(countingWriter{w, &s.sent}, r, content.([]byte))
		default:
			http.NotFound(w, r)
		}
	}))
	t.Cleanup(server.Close)
	s.url = server.URL + "/data"
	return s
}

func (s *site) serveWith(serve serveFunc) { s.serve.Store(&serve) }

func (s *site) put(name string, content []byte) { s.files.Store(name, content) }

func (s *site) source() source {
	return source{
		address: s.url, put: s.put, setDown: s.down.Store,
		traffic: func() (int, int64) { return int(s.requests.Load()), s.sent.Load() },
	}
}

type countingWriter struct {
	http.ResponseWriter
	bytes *atomic.Int64
}

func (w countingWriter) Write(data []byte) (int, error) {
	w.bytes.Add(int64(len(data)))
	return w.ResponseWriter.Write(data)
}

func (w countingWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

// wantTraffic fails the test if the work costs more than this.
func (s source) wantTraffic(t testing.TB, what string, maxRequests int, maxBytes int64, work func()) {
	t.Helper()
	if s.traffic == nil {
		work()
		return
	}
	requestsBefore, bytesBefore := s.traffic()
	work()
	if requests, sent := s.traffic(); requests-requestsBefore > maxRequests || sent-bytesBefore > maxBytes {
		t.Errorf("%s took %d requests and %d bytes, want at most %d and %d", what, requests-requestsBefore, sent-bytesBefore, maxRequests, maxBytes)
	}
}

// configure makes the next start show a source as origins/o.
func configure(m *h.Mount, address, ttl string, lines ...string) {
	h.Write(m.T, m.Home+"/larder.toml", fmt.Appendf(nil, "[origins.o]\nsource = %q\nttl = %q\n%s", address, ttl, strings.Join(lines, "\n")))
}

func newMount(t testing.TB, address, ttl string, lines ...string) *h.Mount {
	t.Helper()
	m := h.New(t, "--max-size", fmt.Sprint(maxSize))
	m.Env, m.Flags = s3test.Env(), append(m.Flags, "--config", m.Home+"/larder.toml")
	configure(m, address, ttl, lines...)
	return m
}

func mount(t testing.TB, address, ttl string, lines ...string) *h.Mount {
	t.Helper()
	m := newMount(t, address, ttl, lines...)
	m.Start()
	return m
}

// mountRelease goes without the race detector, for tests of much data or many starts.
func mountRelease(t testing.TB, address, ttl string, flags ...string) *h.Mount {
	t.Helper()
	m := newMount(t, address, ttl)
	m.Binary, m.Flags = h.ReleaseBinary(t), append(m.Flags, flags...)
	m.Start()
	return m
}

func at(m *h.Mount, name string) string { return m.Path("origins/o/" + name) }

func wantState(m *h.Mount, name, state string) {
	m.T.Helper()
	h.WantXattr(m.T, at(m, name), "user.larder.state", state)
}

func wantNames(m *h.Mount, folder string, names ...string) {
	m.T.Helper()
	h.Equal(m.T, "names in "+folder, fmt.Sprintf("%q", h.Names(m.T, at(m, folder))), fmt.Sprintf("%q", names))
}

func wantReadError(m *h.Mount, name string, want error) {
	m.T.Helper()
	_, err := os.ReadFile(at(m, name))
	h.WantError(m.T, "reading "+name, err, want)
}

func readAt(t testing.TB, path string, offset int64, size int) []byte {
	t.Helper()
	file, data := h.Open(t, path, os.O_RDONLY), make([]byte, size)
	defer file.Close()
	_, err := file.ReadAt(data, offset)
	h.Check(t, err)
	return data
}

func awaitContent(m *h.Mount, name string, want []byte) {
	m.T.Helper()
	h.Eventually(m.T, func() error {
		if got, err := os.ReadFile(at(m, name)); err != nil || !bytes.Equal(got, want) {
			return fmt.Errorf("%s never had the new content: %d bytes, %w", name, len(got), err)
		}
		return nil
	})
}
