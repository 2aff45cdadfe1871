// Package onefile is a web server for tests of downloads. It has one file at every path, and can misbehave.
package onefile

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"hash/crc32"
	"io"
	"net/http"
	"net/http/httptest"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

const step = 32 << 10

// File is what a [Server] has, and how it gives it.
type File struct {
	Content []byte
	// NoTag leaves out all that tells versions apart. NoLength and Gzip imply NoRanges.
	NoTag, NoRanges, NoLength, Gzip bool
	// Rate is in bytes a second, for each connection.
	Rate int
	// A reply breaks off at the offset CutAt, and stalls from HoldFrom up to HoldTo until the next [Server.Set].
	CutAt, HoldFrom, HoldTo int
	// More than MaxConnections at once get 429.
	MaxConnections int
	// Status is the answer to every request, and Down drops the connection instead.
	Status int
	Down   bool
}

// Server listens on loopback until its test ends.
type Server struct {
	URL string
	// Sent counts bytes of content, Open the requests under way, and Held those of them that stall.
	Sent, Open, Held atomic.Int64

	mu       sync.Mutex
	file     File
	tag      string
	replaced chan struct{}
}

// Start serves a file.
func Start(t testing.TB, f File) *Server {
	s := &Server{replaced: make(chan struct{})}
	s.Set(f)
	server := httptest.NewServer(s)
	t.Cleanup(func() {
		s.Set(File{Down: true})
		server.Close()
	})
	s.URL = server.URL
	return s
}

// Set replaces the file. Replies that are held, or slowed to a rate, break off.
func (s *Server) Set(f File) {
	s.mu.Lock()
	defer s.mu.Unlock()
	close(s.replaced)
	s.file, s.tag, s.replaced = f, fmt.Sprintf(`"%x"`, crc32.ChecksumIEEE(f.Content)), make(chan struct{})
}

func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s.mu.Lock()
	f, tag, replaced := s.file, s.tag, s.replaced
	s.mu.Unlock()
	open := s.Open.Add(1)
	defer s.Open.Add(-1)
	if w.Header().Set("Content-Type", "application/octet-stream"); !f.NoTag {
		w.Header().Set("ETag", tag)
	}
	body := &body{Reader: *bytes.NewReader(f.Content), server: s, file: f, reply: w, replaced: replaced, gone: r.Context().Done()}
	content := struct{ io.ReadSeeker }{body} // hides WriteTo
	switch {
	case f.Down:
		panic(http.ErrAbortHandler)
	case f.Status != 0:
		w.WriteHeader(f.Status)
	case f.MaxConnections > 0 && open > int64(f.MaxConnections):
		w.WriteHeader(http.StatusTooManyRequests)
	case f.Gzip:
		w.Header().Set("Content-Encoding", "gzip")
		packed, _ := gzip.NewWriterLevel(w, gzip.BestSpeed) // the level is valid
		_, _ = io.Copy(packed, content)                     // the client may go
		_ = packed.Close()
	case f.NoLength:
		_, _ = io.Copy(w, content)
	case f.NoRanges:
		r.Header.Del("Range")
		fallthrough
	default:
		http.ServeContent(struct{ http.ResponseWriter }{w}, r, "", time.Time{}, content)
	}
}

// body is one reply's view of the content.
type body struct {
	bytes.Reader
	server         *Server
	file           File
	reply          http.ResponseWriter
	replaced, gone <-chan struct{}
	due            time.Time
}

func (b *body) Read(p []byte) (int, error) {
	f, offset := b.file, int(b.Size())-b.Len()
	_ = http.NewResponseController(b.reply).Flush() // the client may go
	if offset >= f.HoldFrom && offset < f.HoldTo {
		b.server.Held.Add(1)
		defer b.server.Held.Add(-1)
		b.wait(time.Hour)
	}
	if f.CutAt > 0 && offset >= f.CutAt {
		panic(http.ErrAbortHandler)
	}
	length := min(len(p), step)
	for _, border := range []int{f.CutAt, f.HoldFrom} {
		if border > offset {
			length = min(length, border-offset)
		}
	}
	if f.Rate > 0 {
		if b.due.IsZero() {
			b.due = time.Now()
		}
		b.due = b.due.Add(time.Duration(length) * time.Second / time.Duration(f.Rate))
		b.wait(time.Until(b.due))
	}
	n, err := b.Reader.Read(p[:length])
	b.server.Sent.Add(int64(n))
	return n, err
}

func (b *body) wait(d time.Duration) {
	select {
	case <-time.After(d):
		return
	case <-b.replaced:
	case <-b.gone:
	}
	panic(http.ErrAbortHandler)
}
