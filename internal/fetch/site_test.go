package fetch

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/larderfs/larder/internal/web"
)

var (
	content = strings.Repeat("0123456789", 1000)
	longAgo = time.Date(2020, 1, 2, 3, 4, 5, 0, time.UTC)
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, source string, o Options) *Source {
	t.Helper()
	s, err := Open(source, o)
	must(t, err)
	t.Cleanup(s.Close)
	return s
}

func serve(t *testing.T, handler http.HandlerFunc) *Source {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return open(t, server.URL+"/base?token=x", Options{})
}

func read(t *testing.T, s *Source, path string, o Object, offset, length int64) (string, error) {
	body, err := s.Read(t.Context(), path, o, offset, length)
	if err != nil {
		return "", err
	}
	defer body.Close()
	data, err := io.ReadAll(body)
	return string(data), err
}

func gzipped(plain string) []byte {
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	_, _ = io.WriteString(w, plain)
	_ = w.Close()
	return packed.Bytes()
}

func ranged(w http.ResponseWriter, r *http.Request) {
	http.ServeContent(w, r, "", time.Time{}, strings.NewReader(content))
}

func TestServersOfAllKindsGiveTheRightBytes(t *testing.T) {
	size := int64(len(content))
	for name, c := range map[string]struct {
		tag, date     string
		send          http.HandlerFunc
		size          int64
		exact, ranges bool
	}{
		"strong tag":        {`"a"`, "", ranged, size, true, true},
		"date alone":        {"", longAgo.Format(http.TimeFormat), ranged, size, true, true},
		"weak tag and date": {`W/"a"`, longAgo.Format(http.TimeFormat), ranged, size, true, true},
		"weak tag alone":    {`W/"a"`, "", ranged, size, false, false},
		"no validator":      {"", "", ranged, size, false, false},
		"ignores Range": {`"a"`, "", func(w http.ResponseWriter, r *http.Request) {
			r.Header.Del("Range")
			ranged(w, r)
		}, size, true, false},
		"no length": {`"a"`, "", func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, content) }, UnknownSize, true, false},
		"compresses": {`"a"`, "", func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Content-Encoding", "gzip")
			http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(gzipped(content)))
		}, UnknownSize, true, false},
		"compresses large ranges": {`"a"`, "", func(w http.ResponseWriter, r *http.Request) {
			plain := httptest.NewRecorder()
			if ranged(plain, r); plain.Body.Len() == 1 {
				ranged(w, r)
				return
			}
			w.Header().Set("ETag", `W/"a"`)
			w.Header().Set("Content-Encoding", "gzip")
			w.Header()["Content-Range"] = plain.Header()["Content-Range"]
			w.WriteHeader(plain.Code)
			_, _ = w.Write(gzipped(plain.Body.String()))
		}, size, true, true},
	} {
		t.Run(name, func(t *testing.T) {
			s := serve(t, func(w http.ResponseWriter, r *http.Request) {
				w.Header().Set("ETag", c.tag)
				w.Header().Set("Last-Modified", c.date)
				c.send(w, r)
			})
			o, err := s.Probe(t.Context(), "f")
			if must(t, err); o.Size != c.size || o.Exact != c.exact || o.Ranges != c.ranges {
				t.Errorf("the probe says %+v", o)
			}
			if got, err := read(t, s, "f", o, 0, ToEnd); got != content || err != nil {
				t.Errorf("the whole is %d bytes, %v", len(got), err)
			}
			got, err := read(t, s, "f", o, 5003, 4)
			if c.exact && (got != "3456" || err != nil) || !c.exact && !errors.Is(err, ErrChanged) {
				t.Errorf("a range is %q, %v", got, err)
			}
		})
	}
}

func TestABadReplyIsNeverComplete(t *testing.T) {
	o := Object{Size: 10, Version: tagVersion("a"), Exact: true, Ranges: true}
	for reply, want := range map[string]error{
		"200 OK\nETag: \"a\"\nContent-Length: 10\n\n01234":                        web.ErrShortBody,
		"200 OK\nETag: \"a\"\n\n01234":                                            web.ErrShortBody,
		"200 OK\nETag: \"a\"\n\n0":                                                web.ErrShortBody,
		"200 OK\nETag: \"a\"\n\n0123456789x":                                      ErrChanged,
		"200 OK\nETag: \"a\"\nContent-Length: 3\n\n012":                           ErrChanged,
		"200 OK\nETag: \"b\"\n\n0123456789":                                       ErrChanged,
		"200 OK\n\n0123456789":                                                    ErrChanged,
		"404 Gone\n\n":                                                            ErrChanged,
		"416 No\n\n":                                                              ErrChanged,
		"206 OK\nETag: \"a\"\nContent-Range: bytes 2-9/11\n\n23456789":            ErrChanged,
		"206 OK\nETag: \"a\"\nContent-Range: bytes 2-4/10\n\n23456789":            web.ErrShortBody,
		"206 OK\nETag: \"a\"\nContent-Range: bytes 3-9/10\n\n3456789":             errWrongRange,
		"206 OK\nETag: \"a\"\n\n23456789":                                         errWrongRange,
		"206 OK\nETag: \"a\"\nContent-Range: Bytes 2-9/10\n\n23456789":            nil,
		"206 OK\nETag: \"a\"\nContent-Range: bytes 0-9/10\n\n0123456789":          nil,
		"206 OK\nETag: \"a\"\nContent-Range: bytes 2-9/10\nContent-Length: 9\n\n": errWrongRange,
	} {
		s := serve(t, func(w http.ResponseWriter, _ *http.Request) {
			conn, _, _ := http.NewResponseController(w).Hijack()
			defer conn.Close()
			_, _ = io.WriteString(conn, "HTTP/1.1 "+reply)
		})
		if got, err := read(t, s, "f", o, 2, ToEnd); !errors.Is(err, want) || (got == "23456789") != (want == nil) {
			t.Errorf("%q gives %q, %v; want %v", reply, got, err, want)
		}
	}
}

func TestAGzipFileStaysOne(t *testing.T) {
	file := gzipped(content)
	for _, sent := range [][]byte{file, gzipped(string(file))} {
		s := serve(t, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Encoding", "gzip")
			_, _ = w.Write(sent)
		})
		if got, err := read(t, s, "a.tar.gz", Object{Size: UnknownSize}, 0, ToEnd); got != string(file) || err != nil {
			t.Errorf("got %d bytes, %v; want %d", len(got), err, len(file))
		}
	}
}

func TestADateThatIsTheServersClockIsNoVersion(t *testing.T) {
	var second atomic.Int64
	s := serve(t, func(w http.ResponseWriter, r *http.Request) {
		now := longAgo.Add(time.Duration(second.Add(1)) * time.Second)
		w.Header().Set("Date", now.Format(http.TimeFormat))
		if r.URL.Path == "/base/young" {
			now = longAgo.Add(time.Second)
		}
		http.ServeContent(w, r, "", now, strings.NewReader(content))
	})
	if o, err := s.Stat(t.Context(), "young"); !o.Ranges || err != nil || second.Load() != 2 {
		t.Errorf("a file just written is %+v, %v, after %d requests", o, err, second.Load())
	}
	if o, err := s.Stat(t.Context(), "generated"); o.Version != "" || o.Exact || err != nil {
		t.Errorf("a generated file is %+v, %v", o, err)
	}
}

func TestStatTellsFilesFoldersAndFailuresApart(t *testing.T) {
	const odd = "a b/c+d%20#?\n\xff"
	s := serve(t, func(w http.ResponseWriter, r *http.Request) {
		switch path := strings.TrimPrefix(r.URL.Path, "/base/"); {
		case path == "dir":
			http.Redirect(w, r, "dir/", http.StatusMovedPermanently)
		case path == "dir/", path == "secret", path == "signed" && r.Method == http.MethodHead:
			w.WriteHeader(http.StatusForbidden)
		case path == "empty":
			http.ServeContent(w, r, "", longAgo, strings.NewReader(""))
		case path == "busy":
			w.WriteHeader(http.StatusServiceUnavailable)
		case path == "queued":
			w.WriteHeader(http.StatusAccepted)
		case path == "signed", path == odd && r.URL.RawQuery == "token=x":
			ranged(w, r)
		default:
			http.NotFound(w, r)
		}
	})
	for path, want := range map[string]string{
		"dir": "folder", "secret": "denied", "signed": "10000", odd: "10000", "busy": "passing", "none": "absent", "../base/signed": "absent",
		"queued": "passing",
	} {
		o, err := s.Stat(t.Context(), path)
		is := map[string]bool{"folder": o.Folder, "denied": errors.Is(err, ErrDenied), "absent": errors.Is(err, ErrNotFound), "passing": web.Passing(err)}
		if !is[want] && fmt.Sprint(o.Size) != want {
			t.Errorf("%q is %+v, %v; want %s", path, o, err, want)
		}
	}
	if o, err := s.Probe(t.Context(), "empty"); o.Size != 0 || err != nil {
		t.Errorf("an empty file is %+v, %v", o, err)
	}
}

func TestATagThatIsMadeOfADateIsNoBetterThanThat(t *testing.T) {
	var requests atomic.Int64
	s := serve(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Date", longAgo.Add(time.Duration(requests.Add(1)-1)*time.Second).Format(http.TimeFormat))
		w.Header().Set("ETag", fmt.Sprintf(`"%x-%x"`, longAgo.Unix(), len(content))) // as nginx does
		http.ServeContent(w, r, "", longAgo, strings.NewReader(content))
	})
	if o, err := s.Stat(t.Context(), "f"); !o.Ranges || err != nil || requests.Load() != 2 {
		t.Errorf("a file just written is %+v, %v, after %d requests", o, err, requests.Load())
	}
}

func TestAnOldFileCanBeOverwrittenWhileItIsSent(t *testing.T) {
	var version atomic.Int64
	s := serve(t, func(w http.ResponseWriter, r *http.Request) {
		modified := longAgo.Add(time.Duration(version.Load()) * time.Hour)
		w.Header().Set("ETag", fmt.Sprintf(`"%x-%x"`, modified.Unix(), len(content)))
		http.ServeContent(w, r, "", modified, strings.NewReader(content))
	})
	o, err := s.Probe(t.Context(), "f")
	must(t, err)
	must(t, s.Confirm(t.Context(), "f", o))
	version.Add(1)
	if err := s.Confirm(t.Context(), "f", o); !errors.Is(err, ErrChanged) {
		t.Errorf("got %v, want %v", err, ErrChanged)
	}
}
