package fetch

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"
	"net/url"
	"path"
	"regexp"
	"strings"
	"time"

	"github.com/klauspost/compress/gzip"

	"github.com/larderfs/larder/internal/web"
)

// site is the backend for a web server.
type site struct{ client *web.Client }

func (s *site) close() { s.client.Close() }

func (s *site) list(context.Context, string, func(Object) error) error { return ErrNoListing }

// url keeps the base's query, which may hold a token.
func (s *site) url(name string) *url.URL {
	u := s.client.URL()
	if name == "" {
		return u
	}
	// A plus is escaped too: S3 and others take it for a space.
	escaped := strings.NewReplacer("%2F", "/", "+", "%20").Replace(url.QueryEscape(name))
	u.RawPath = strings.TrimSuffix(u.EscapedPath(), "/") + "/" + escaped
	u.Path, _ = url.PathUnescape(u.RawPath) // both parts are well escaped
	return u
}

func (s *site) send(ctx context.Context, method, name, byteRange string) (*http.Response, error) {
	header := http.Header{"Accept-Encoding": {"identity"}}
	if byteRange != "" {
		header.Set("Range", byteRange)
	}
	reply, err := s.client.Do(ctx, method, s.url(name), header)
	switch web.Status(err) {
	case http.StatusNotFound, http.StatusGone:
		err = kindError{err, ErrNotFound}
	case http.StatusForbidden:
		err = kindError{err, ErrDenied}
	}
	return reply, err
}

func (s *site) stat(ctx context.Context, name string) (Object, error) {
	o, err := s.describe(ctx, name, http.MethodHead, "")
	// Many servers route or sign GET alone, so only its refusal counts.
	if web.Status(err) != 0 && !web.Passing(err) {
		return s.probe(ctx, name)
	}
	return o, err
}

func (s *site) probe(ctx context.Context, name string) (Object, error) {
	o, err := s.describe(ctx, name, http.MethodGet, rangeHeader(0, 1))
	if web.Status(err) == http.StatusRequestedRangeNotSatisfiable || errors.Is(err, errWrongRange) { // as for an empty file
		return s.describe(ctx, name, http.MethodGet, "")
	}
	return o, err
}

// describe waits out the second in which a file was written, if only its date tells versions apart.
func (s *site) describe(ctx context.Context, name, method, byteRange string) (Object, error) {
	o, young, err := s.describeOnce(ctx, name, method, byteRange)
	if err != nil || !young {
		return o, err
	}
	if err := web.Sleep(ctx, time.Second); err != nil {
		return Object{}, err
	}
	if o, young, err = s.describeOnce(ctx, name, method, byteRange); young { // the date is just the server's clock
		o.Version, o.Exact, o.Ranges = "", false, false
	}
	return o, err
}

func (s *site) describeOnce(ctx context.Context, name, method, byteRange string) (o Object, young bool, err error) {
	reply, err := s.send(ctx, method, name, byteRange)
	if status, ok := errors.AsType[*web.StatusError](err); ok && !web.Passing(err) && ledToFolder(name, status.URL) {
		return Object{Folder: true}, false, nil
	}
	if err != nil {
		return Object{}, false, err
	}
	defer reply.Body.Close()
	if ledToFolder(name, reply.Request.URL) {
		return Object{Folder: true}, false, nil
	}
	o = s.objectOf(name, reply)
	o.Size = reply.ContentLength
	switch {
	case web.Encoding(reply.Header) != "":
		o.Size = UnknownSize
	case isPartial(reply):
		r, ok := parseContentRange(reply.Header)
		if !ok || r.first != 0 {
			return Object{}, false, errWrongRange
		}
		o.Size, o.Ranges = r.size, true
		_, _ = io.CopyN(io.Discard, reply.Body, 2) // to keep the connection
	case method == http.MethodHead && o.Size == 0: // also what some servers say of any file
		o.Size = UnknownSize
	case method == http.MethodHead:
		o.Ranges = strings.EqualFold(reply.Header.Get("Accept-Ranges"), "bytes")
	}
	o.Ranges = o.Ranges && o.Exact && o.Size != UnknownSize
	return o, validatorsOf(reply.Header).young(web.ServerTime(reply.Header)), nil
}

// objectOf is what any reply tells, whichever part it holds.
func (s *site) objectOf(name string, reply *http.Response) Object {
	v, asked, final := validatorsOf(reply.Header), s.url(name), reply.Request.URL
	return Object{
		Size: UnknownSize, Modified: v.modified, Version: v.version(), Exact: v.exact(),
		Page:       strings.HasPrefix(strings.ToLower(reply.Header.Get("Content-Type")), "text/html"),
		Redirected: final.Hostname() != asked.Hostname() || final.Path != asked.Path,
	}
}

// ledToFolder reports whether the server added a slash to a name, as most do for a folder.
func ledToFolder(name string, final *url.URL) bool {
	return name != "" && strings.HasSuffix(final.Path, "/"+path.Base(name)+"/")
}

func (s *site) read(ctx context.Context, name string, o Object, offset, length int64) (*Body, error) {
	byteRange := ""
	if o.Ranges && length != ToEnd {
		byteRange = rangeHeader(offset, length)
	}
	reply, err := s.send(ctx, http.MethodGet, name, byteRange)
	if web.Status(err) == http.StatusRequestedRangeNotSatisfiable {
		return nil, ErrChanged
	}
	if err != nil {
		return nil, err
	}
	if byteRange != "" && isPartial(reply) && web.Encoding(reply.Header) != "" {
		// Servers differ on whether that is a range of compressed bytes, or a compressed range.
		_ = reply.Body.Close()
		o.Ranges = false
		return s.read(ctx, name, o, offset, length)
	}
	body, err := s.bodyOf(reply, name, o, offset, length)
	if err != nil {
		_ = reply.Body.Close() // the reply is useless already
	}
	return body, err
}

func (s *site) bodyOf(reply *http.Response, name string, o Object, offset, length int64) (*Body, error) {
	if err := o.CheckSuccessor(s.objectOf(name, reply)); err != nil {
		return nil, err
	}
	if o.Version != "" && !validatorsOf(reply.Header).match(o.Version) {
		return nil, ErrChanged
	}
	if !isGzipFile(reply, s.url(name).Path) {
		if err := web.Decode(reply); err != nil {
			return nil, err
		}
	}
	return bodyOf(reply, o, offset, length)
}

// settledAge is the age from which a tag that is a hash is taken at its word: such stores replace a file whole.
const settledAge = 24 * time.Hour

// confirm asks only about what has a date, as a file on a server's disk has.
func (s *site) confirm(ctx context.Context, name string, o Object) error {
	if o.Version == "" || o.Modified.IsZero() || isHash(o.Version) && time.Since(o.Modified) > settledAge {
		return nil
	}
	if now, err := s.stat(ctx, name); err == nil && now.Same(o) {
		return nil
	}
	now, err := s.probe(ctx, name) // HEAD and GET need not agree
	if err == nil && !now.Same(o) {
		return cmp.Or(o.CheckSuccessor(now), ErrChanged)
	}
	return err
}

// indexPattern fits the start of the pages of Apache, nginx, Python and Go.
var indexPattern = regexp.MustCompile(`<title>(Index of|Directory listing for) /|^(<!doctype html>\s<meta name="viewport"[^>]*>\s)?<pre>\s(<a href=|</pre>)`)

func (s *site) hasIndex(ctx context.Context, folder string) bool {
	u := s.url(folder)
	u.Path, u.RawPath = strings.TrimSuffix(u.Path, "/")+"/", strings.TrimSuffix(u.EscapedPath(), "/")+"/"
	reply, err := s.client.Get(ctx, u, nil)
	if err != nil {
		return false
	}
	defer reply.Body.Close()
	start, _ := io.ReadAll(io.LimitReader(reply.Body, 512)) // what came may be enough
	return indexPattern.Match(start)
}

// isGzipFile reports whether a server calls a .gz file's own compression its encoding. Undoing that would change the file.
func isGzipFile(reply *http.Response, name string) bool {
	const gzipMagic = "\x1f\x8b"
	if extension := strings.ToLower(path.Ext(name)); web.Encoding(reply.Header) != "gzip" || extension != ".gz" && extension != ".tgz" {
		return false
	}
	buffered := bufio.NewReaderSize(reply.Body, 128<<10) // room for any first block
	reply.Body = readCloser{buffered, reply.Body}
	start, err := buffered.Peek(buffered.Size())
	if err != nil && !errors.Is(err, io.EOF) {
		reply.Body = readCloser{failingReader{err}, reply.Body}
	}
	inner := make([]byte, len(gzipMagic))
	if plain, err := gzip.NewReader(bytes.NewReader(start)); err == nil {
		_, _ = io.ReadFull(plain, inner) // too short is no gzip either
	}
	return string(inner) != gzipMagic
}

type failingReader struct{ err error }

func (r failingReader) Read([]byte) (int, error) { return 0, r.err }
