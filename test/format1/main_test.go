package format1

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"crypto/sha256"
	_ "embed"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	h "github.com/larderfs/larder/test/internal/harness"
)

func TestMain(m *testing.M) { h.Main(m) }

//go:embed testdata/format1.tar.gz
var archive []byte

const (
	archiveSum  = "ea1aebc291ef5216f8aa55af563b6629cd1f8a43a68b390923fdcbd6c1b329fd"
	secret      = "the secret of format 1"
	oldSecret   = "the old secret"
	retiredPack = "eb09b80b38a58d961129a40485f7c81b-4fce036a8fc0091b"
	// madeIn is where the store believes its remote and its exports to be. Nothing is there.
	madeIn = "/srv/larder-format-1"
)

// thaw unpacks the archive into a sandbox, and prepares a mount of one of its caches, or of a new one.
func thaw(t *testing.T, cache string, flags ...string) (*h.Mount, *web) {
	t.Helper()
	if sum := fmt.Sprintf("%x", sha256.Sum256(archive)); sum != archiveSum {
		t.Fatal("the archive has changed; restore it, and give another format a folder of its own")
	}
	w := startWeb(t)
	m := h.New(t, append(flags, "--max-size", "64MiB")...)
	m.CacheDir, m.Env = filepath.Join(m.Home, cache), []string{"LARDER_PASSPHRASE=" + secret, "HTTP_PROXY=" + w.URL}
	unzipped, err := gzip.NewReader(bytes.NewReader(archive))
	h.Check(t, err)
	for entries := tar.NewReader(unzipped); ; {
		entry, err := entries.Next()
		if errors.Is(err, io.EOF) {
			return m, w
		}
		h.Check(t, err)
		if path := filepath.Join(m.Home, entry.Name); entry.Typeflag == tar.TypeDir {
			h.Check(t, os.Mkdir(path, 0o700))
		} else {
			content, err := io.ReadAll(entries)
			h.Check(t, err)
			writeSparse(t, path, content)
		}
	}
}

// writeSparse makes holes of zeros again. Holes say what a pack lacks, and sealed bytes have no such run.
func writeSparse(t *testing.T, path string, content []byte) {
	const block = 4 * h.KiB
	file := h.Open(t, path, os.O_WRONLY|os.O_CREATE|os.O_EXCL)
	for at := 0; at < len(content); at += block {
		if part := content[at:min(at+block, len(content))]; !bytes.Equal(part, make([]byte, len(part))) {
			h.WriteAt(t, file, part, int64(at))
		}
	}
	h.Check(t, errors.Join(file.Truncate(int64(len(content))), file.Close()))
}

// web is the daemon's proxy, and stands in for larder.invalid, the host of all stored URLs.
// It never gives what the store should hold, so that nothing passes by being fetched again.
type web struct {
	*httptest.Server
	// resume lets the download go on.
	resume func()
}

func startWeb(t *testing.T) *web {
	resumed := make(chan struct{})
	serve := func(w http.ResponseWriter, r *http.Request, content []byte) {
		w.Header().Set("ETag", `"1"`)
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(content))
	}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch url := r.URL.String(); {
		case url == "http://larder.invalid/film.mkv" && r.Header.Get("X-Ticket") == "7":
			select {
			case <-resumed:
				serve(w, r, overlay(film, 0, make([]byte, filmArrived)))
			case <-r.Context().Done():
			}
		case url == "http://larder.invalid/files/map.txt":
			serve(w, r, make([]byte, len(roadMap)))
		default:
			w.WriteHeader(http.StatusServiceUnavailable)
		}
	}))
	t.Cleanup(server.Close)
	return &web{server, sync.OnceFunc(func() { close(resumed) })}
}
