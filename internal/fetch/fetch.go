// Package fetch is the ranged fetcher of downloads and origins. It reads
// someone else's objects from a web server, an S3 bucket or a folder.
//
// A read gives bytes of exactly the version that was probed, or fails. Each call
// makes one try and ends when the source stalls: [web.Passing] says whether
// another may succeed. Errors hold no credential, but may name a host or a path.
package fetch

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strings"
	"time"

	"github.com/larderfs/larder/internal/s3client"
	"github.com/larderfs/larder/internal/web"
)

// UnknownSize is the size of an object whose source does not tell.
const UnknownSize = -1

// ToEnd is the length that reads the rest of an object.
const ToEnd = -1

// Errors to match with [errors.Is].
var (
	// ErrNotFound is the source's definite answer that there is no such object.
	ErrNotFound = errors.New("the source has no such file")
	// ErrMaybeFolder comes with [ErrNotFound] from a bucket that may not be listed: the name may be a prefix of keys.
	ErrMaybeFolder = errors.New("the source does not tell its folders")
	// ErrDenied means that the source refuses to tell, or to give.
	ErrDenied = errors.New("the source refused access")
	// ErrChanged means that the version that was probed is replaced or gone.
	ErrChanged = errors.New("the file changed at its source while it was read")
	// ErrDiverted is passing. See [Object.CheckSuccessor].
	ErrDiverted = web.MarkPassing(errors.New("the server now redirects to a web page instead; check whether it, or this network, needs a login"))
	// ErrNoListing means that the source cannot list its folders.
	ErrNoListing = errors.New("a web server gives no listing")
)

var (
	errSourceForm = errors.New("the source is not a web server, S3 or a folder; give https://HOST/PATH, s3://BUCKET/PREFIX or an absolute path")
	errHeaders    = errors.New("headers are for an http or https source only; take them out")
	errBadRange   = errors.New("the range is outside the file")
)

// Object is one version of a file, or a folder. It can be stored as JSON, and read from after a restart.
type Object struct {
	// Name is set only in a listing. It is one part of a path.
	Name   string `json:"name,omitempty"`
	Folder bool   `json:"folder,omitempty"`
	// Size is [UnknownSize] if the source gives none, or compresses the file.
	Size     int64     `json:"size"`
	Modified time.Time `json:"modified,omitzero"`
	// Version changes with the content. It is empty if the source gives no sign of changes.
	// That of a folder on a drive changes only when another folder takes its place.
	Version string `json:"version,omitempty"`
	// Exact says that Version is dependable: the bytes of two reads may be joined.
	// Without it only one read from the start is sure to be of one version.
	Exact bool `json:"exact,omitempty"`
	// Ranges says that a read from the middle costs only its own bytes. It implies Exact and a known Size.
	Ranges bool `json:"ranges,omitempty"`
	// Page says that it is HTML, and Redirected that it came from another host or path than was asked.
	Page       bool `json:"page,omitempty"`
	Redirected bool `json:"redirected,omitempty"`
}

// CheckSuccessor gives [ErrDiverted] if next is no new version, but a page that the server redirects to in place
// of what was none. That is how an expired session answers, and a hotel's network.
func (o Object) CheckSuccessor(next Object) error {
	if next.Page && next.Redirected && !o.Page && !o.Same(next) {
		return ErrDiverted
	}
	return nil
}

// Same reports whether two descriptions are known to be of one version.
func (o Object) Same(other Object) bool {
	return o.Version != "" && o.Version == other.Version && sizesAgree(o.Size, other.Size)
}

func sizesAgree(a, b int64) bool { return a == b || a == UnknownSize || b == UnknownSize }

// Options configures [Open].
type Options struct {
	// Headers are the user's own, for a web server. They never follow a redirect to another site.
	Headers map[string]string
	// Patience replaces [web.DefaultPatience].
	Patience time.Duration
}

// Source is a place that holds objects. It is safe for concurrent use.
//
// A path is relative to it, with slashes. The path "" is the source's own URL: the file of a download.
type Source struct {
	backend backend
	id      string
}

type backend interface {
	stat(ctx context.Context, path string) (Object, error)
	probe(ctx context.Context, path string) (Object, error)
	// read gets a range that is not empty. length is ToEnd only if the size is unknown.
	read(ctx context.Context, path string, o Object, offset, length int64) (*Body, error)
	list(ctx context.Context, path string, visit func(Object) error) error
	close()
}

// Open returns the source at an http or https URL, at s3://BUCKET/KEY?…, or at
// an absolute path. It sends nothing and touches nothing. Its errors never quote the URL.
func Open(source string, o Options) (*Source, error) {
	o.Patience = cmp.Or(o.Patience, web.DefaultPatience)
	switch {
	case web.IsURL(source):
		client, err := web.New(source, web.Options{Headers: o.Headers, Patience: o.Patience})
		if err != nil {
			return nil, err
		}
		return &Source{&site{client: client}, client.URL().String()}, nil
	case len(o.Headers) > 0:
		return nil, errHeaders
	case s3client.IsURL(source):
		place, err := s3client.Parse(source)
		if err != nil {
			return nil, fmt.Errorf("the source's %w", err)
		}
		return &Source{newBucket(place, o.Patience), place.String()}, nil
	case filepath.IsAbs(source) && !strings.ContainsRune(source, 0):
		return &Source{newFolder(filepath.Clean(source), o.Patience), filepath.Clean(source)}, nil
	}
	return nil, errSourceForm
}

// ID is the source's URL in a normal form, without USER:PASSWORD. Its query may hold a secret.
func (s *Source) ID() string { return s.id }

// Close drops the idle connections.
func (s *Source) Close() { s.backend.close() }

// Probe describes an object. It asks a web server for one byte, to see what a read would meet.
func (s *Source) Probe(ctx context.Context, path string) (Object, error) {
	if !validPath(path) {
		return Object{}, ErrNotFound
	}
	return s.backend.probe(ctx, path)
}

// Stat is [Source.Probe] without any content, where the source allows that. It takes a web server's word on ranges.
func (s *Source) Stat(ctx context.Context, path string) (Object, error) {
	if !validPath(path) {
		return Object{}, ErrNotFound
	}
	return s.backend.stat(ctx, path)
}

// Read starts to read length bytes of the version o, or fewer at its end. The context covers the body too.
//
// It gives [ErrChanged] if the source now has another version, and for an offset other than 0 unless o is Exact.
func (s *Source) Read(ctx context.Context, path string, o Object, offset, length int64) (*Body, error) {
	switch {
	case !validPath(path):
		return nil, ErrNotFound
	case o.Folder || offset < 0 || length < ToEnd || o.Size != UnknownSize && offset > o.Size:
		return nil, errBadRange
	case offset > 0 && !o.Exact:
		return nil, fmt.Errorf("%w, or may have: the server gives no ETag or date to tell by", ErrChanged)
	}
	if o.Size != UnknownSize && (length == ToEnd || length > o.Size-offset) {
		length = o.Size - offset
	}
	if length == 0 {
		return emptyBody(), nil
	}
	body, err := s.backend.read(ctx, path, o, offset, length)
	return body, goneIsChanged(err)
}

func goneIsChanged(err error) error {
	if errors.Is(err, ErrNotFound) {
		return fmt.Errorf("%w: %w", ErrChanged, err)
	}
	return err
}

// Confirm is for after a body was read. It gives [ErrChanged] if a web server's file
// may have been overwritten while it was sent, which the reply itself cannot show.
// If the file is gone, the error matches [ErrNotFound] too.
func (s *Source) Confirm(ctx context.Context, path string, o Object) error {
	if site, isWeb := s.backend.(*site); isWeb {
		return goneIsChanged(site.confirm(ctx, path, o))
	}
	return nil
}

// ShowsFolders reports whether a folder's URL gives a web server's own index page.
// Such a server answers for all its folders, so its 404 is for no folder either.
func (s *Source) ShowsFolders(ctx context.Context, folder string) bool {
	site, isWeb := s.backend.(*site)
	return isWeb && validPath(folder) && site.hasIndex(ctx, folder)
}

// List visits all that is directly in a folder, in any order, or fails. It leaves out
// what cannot be a file's name. On S3 a name may come twice, as a file and as a folder.
func (s *Source) List(ctx context.Context, path string, visit func(Object) error) error {
	if !validPath(path) {
		return ErrNotFound
	}
	return s.backend.list(ctx, path, visit)
}

func validPath(path string) bool {
	// Names need not be UTF-8, which fs.ValidPath would ask.
	return path == "" || path != "." && fs.ValidPath(strings.ToValidUTF8(path, "_")) && !strings.ContainsRune(path, 0)
}

// kindError adds a kind to an error, and leaves its text.
type kindError struct {
	error
	kind error
}

func (e kindError) Unwrap() []error { return []error{e.error, e.kind} }
