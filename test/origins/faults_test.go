package origins

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	h "github.com/larderfs/larder/test/internal/harness"
	"github.com/larderfs/larder/test/internal/s3test"
)

func TestARewriteAtTheSameSizeShowsAfterTheTTL(t *testing.T) {
	eachKind(t, func(t *testing.T, s source) {
		m := mountRelease(t, s.address, "0s")
		for _, size := range []int{10, h.MiB} {
			for _, seed := range []string{"a", "b", "c"} {
				s.put("f.bin", h.Random(seed, size))
				h.WantContent(t, at(m, "f.bin"), h.Random(seed, size))
			}
		}

		configure(m, s.address, "1h")
		m.Remount()
		s.put("f.bin", h.Random("d", h.MiB))
		s.wantTraffic(t, "a read within the TTL", 0, 0, func() { h.WantContent(t, at(m, "f.bin"), h.Random("c", h.MiB)) })

		configure(m, s.address, "300ms")
		m.Remount()
		awaitContent(m, "f.bin", h.Random("d", h.MiB))
		s.put("f.bin", h.Random("e", h.MiB))
		awaitContent(m, "f.bin", h.Random("e", h.MiB))
	})
}

func TestAFileReplacedHalfwayIsOneVersionOrStale(t *testing.T) {
	eachKind(t, func(t *testing.T, s source) {
		old, now := h.Random("a", 16*h.MiB), h.Random("b", 16*h.MiB)
		s.put("f.bin", old)
		s.put("unread.bin", old[:h.MiB])
		m := mount(t, s.address, "1h")
		h.Stat(t, at(m, "unread.bin"))
		file, start := h.Open(t, at(m, "f.bin"), os.O_RDONLY), make([]byte, 100*h.KiB)
		defer file.Close()
		_, err := io.ReadFull(file, start)
		h.Check(t, err)

		s.put("f.bin", now)
		s.put("unread.bin", now[:2*h.MiB])
		rest, err := io.ReadAll(file)
		h.WantError(t, "reading on", err, syscall.ESTALE)
		if !bytes.HasPrefix(old, append(start, rest...)) {
			t.Error("the open file gave bytes of another version")
		}
		h.WantContent(t, at(m, "f.bin"), now)
		h.WantContent(t, at(m, "unread.bin"), now[:2*h.MiB])
		if _, err := file.ReadAt(start, 0); !bytes.HasPrefix(old, start) || err != nil && !errors.Is(err, syscall.ESTALE) {
			t.Errorf("the open file went over to the new version: %v", err)
		}
	})
}

func TestAFileOverwrittenWhileItIsSentIsNotKept(t *testing.T) {
	t.Parallel()
	s, date := startSite(t), time.Now().Add(-time.Hour)
	s.put("f.txt", nil)
	var overwritten atomic.Bool
	s.serveWith(func(w http.ResponseWriter, r *http.Request, _ []byte) {
		switch {
		case r.Method == http.MethodGet && overwritten.CompareAndSwap(false, true):
			http.ServeContent(w, r, "", date, strings.NewReader("old NEW"))
		case overwritten.Load():
			http.ServeContent(w, r, "", date.Add(time.Minute), strings.NewReader("NEW NEW"))
		default:
			http.ServeContent(w, r, "", date, strings.NewReader("old old"))
		}
	})
	m := mountRelease(t, s.url, "1h")
	h.WantContent(t, at(m, "f.txt"), []byte("NEW NEW"))
}

func tagged(serve serveFunc) serveFunc {
	return func(w http.ResponseWriter, r *http.Request, content []byte) {
		w.Header().Set("ETag", fmt.Sprintf(`"%x"`, content[:8]))
		serve(w, r, content)
	}
}

func withoutLength(w http.ResponseWriter, _ *http.Request, content []byte) {
	_ = http.NewResponseController(w).Flush() // here and below, the client may be gone
	_, _ = w.Write(content)
}

func compressed(w http.ResponseWriter, _ *http.Request, content []byte) {
	w.Header().Set("Content-Encoding", "gzip")
	packer, _ := gzip.NewWriterLevel(w, gzip.NoCompression)
	_, _ = packer.Write(content)
	_ = packer.Close()
}

var oddServers = map[string]serveFunc{
	"ignores Range": func(w http.ResponseWriter, r *http.Request, content []byte) {
		r.Header.Del("Range")
		serveWell(w, r, content)
	},
	"has no HEAD": func(w http.ResponseWriter, r *http.Request, content []byte) {
		if r.Method == http.MethodHead {
			w.WriteHeader(http.StatusMethodNotAllowed)
			return
		}
		serveWell(w, r, content)
	},
	"has another tag for HEAD": func(w http.ResponseWriter, r *http.Request, content []byte) {
		w.Header().Set("ETag", fmt.Sprintf(`"%s%x"`, r.Method, content[:8]))
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(content))
	},
	"gives no validator": func(w http.ResponseWriter, r *http.Request, content []byte) {
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(content))
	},
	"breaks off each reply": func(w http.ResponseWriter, r *http.Request, content []byte) {
		serveWell(&cutWriter{w, 300 * h.KiB}, r, content)
	},
	"gives no length":             tagged(withoutLength),
	"gives no length and no date": withoutLength,
	"compresses":                  tagged(compressed),
}

// cutWriter drops the connection after some bytes.
type cutWriter struct {
	http.ResponseWriter
	left int
}

func (w *cutWriter) Write(data []byte) (int, error) {
	n, err := w.ResponseWriter.Write(data[:min(len(data), w.left)])
	if w.left -= n; n < len(data) {
		_ = http.NewResponseController(w.ResponseWriter).Flush()
		panic(http.ErrAbortHandler)
	}
	return n, err
}

func TestOddServersGiveTheRightBytes(t *testing.T) {
	for name, serve := range oddServers {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, large := startSite(t), h.Random("large", 12*h.MiB)
			s.serveWith(serve)
			s.put("large.bin", large)
			m := mountRelease(t, s.url, "0s", "--max-size", "8MiB")
			m.WatchLimit(8 * h.MiB)
			h.WantContent(t, at(m, "large.bin"), large)
			var content []byte
			for _, seed := range []string{"a", "b"} {
				content = h.Random(seed, h.MiB+7)
				s.put("f.bin", content)
				h.Equal(t, "the end", string(readAt(t, at(m, "f.bin"), h.MiB, 7)), string(content[h.MiB:]))
				h.WantContent(t, at(m, "f.bin"), content)
			}
			h.Equal(t, "size", h.Stat(t, at(m, "f.bin")).Size, h.MiB+7)
			wantState(m, "f.bin", "cached")
			s.down.Store(true)
			m.Remount()
			h.WantContent(t, at(m, "f.bin"), content)
		})
	}
}

func TestAShortBodyIsNeverComplete(t *testing.T) {
	t.Parallel()
	s, content := startSite(t), h.Random("a", 100*h.KiB)
	s.serveWith(func(w http.ResponseWriter, r *http.Request, content []byte) {
		switch cut := (&cutWriter{w, 50 * h.KiB}); r.URL.Path {
		case "/data/sized.bin":
			r.Header.Del("Range")
			serveWell(cut, r, content)
		case "/data/chunked.bin":
			withoutLength(cut, r, content)
		default:
			whole := httptest.NewRecorder()
			compressed(whole, r, content)
			w.Header().Set("Content-Encoding", "gzip")
			_, _ = w.Write(whole.Body.Bytes()[:50*h.KiB])
		}
	})
	m, names := mountRelease(t, s.url, "1h"), []string{"sized.bin", "chunked.bin", "compressed.bin"}
	var readers sync.WaitGroup // each retries for some seconds
	for _, name := range names {
		s.put(name, content)
		readers.Go(func() { wantReadError(m, name, syscall.EIO) })
	}
	readers.Wait()
	if cause := m.Status().LastError; !strings.Contains(cause, "cut short") {
		t.Errorf("the last error is %q", cause)
	}
	s.serveWith(serveWell)
	for _, name := range names {
		wantState(m, name, "absent")
		h.WantContent(t, at(m, name), content)
	}
}

func TestOddNamesOpen(t *testing.T) {
	eachKind(t, func(t *testing.T, s source) {
		names := []string{"a b.txt", "a#b.txt", "a%20b.txt", "a+b.txt", "a?b.txt", "tab\tand\nline.txt", "é.txt"}
		m := mountRelease(t, s.address, "0s")
		for _, name := range names {
			s.put("x +%/"+name, []byte(name))
			h.WantContent(t, at(m, "x +%/"+name), []byte(name))
		}
		wantNames(m, "x +%", names...)
	})
}

func TestKeysThatAreNoPathsHideNothingElse(t *testing.T) {
	t.Parallel()
	server := s3test.Start(t)
	s := bucketSource(t, server)
	for _, key := range []string{"a", "a/b", "a//c", "../x", "./y", "/z", "marker/", strings.Repeat("n", 256), "plain"} {
		s.put(key, []byte(key))
	}
	server.Plant(t, "x", "outside")
	server.Plant(t, "data2/x", "outside")
	m := mountRelease(t, s.address, "0s")
	h.WantContent(t, at(m, "a/b"), []byte("a/b"))
	wantNames(m, "", "a", "marker", "plain")
	wantNames(m, "a", "b")
	wantNames(m, "marker")
	wantReadError(m, "x", syscall.ENOENT)
}

func TestALinkLeadsNeitherOutOfTheFolderNorIntoTheMount(t *testing.T) {
	t.Parallel()
	s := folderSource(t)
	s.put("file", []byte("inside"))
	m := mountRelease(t, s.address, "0s")
	for link, target := range map[string]string{"good": "file", "out": m.Home + "/larder.toml", "self": at(m, "self"), "up": ".."} {
		h.Check(t, os.Symlink(target, s.address+"/"+link))
	}
	wantReadError(m, "self", syscall.ENOENT)
	wantReadError(m, "out", syscall.ENOENT)
	wantNames(m, "", "file", "good")
	h.WantContent(t, at(m, "good"), []byte("inside"))
}

func TestAServerWithIndexPagesTellsFoldersFromMissingNames(t *testing.T) {
	t.Parallel()
	files := folderSource(t)
	files.put("chart.js/dist/README", []byte("text"))
	h.Check(t, os.Chtimes(files.address+"/chart.js/dist/README", time.Time{}, time.Now().Add(-time.Hour)))
	server := httptest.NewServer(http.FileServer(http.Dir(files.address)))
	t.Cleanup(server.Close)
	m := mountRelease(t, server.URL, "1h")
	h.WantContent(t, at(m, "chart.js/dist/README"), []byte("text"))
	wantReadError(m, "missing", syscall.ENOENT)
	wantReadError(m, "chart.js/missing", syscall.ENOENT)
}
