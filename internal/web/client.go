// Package web is the HTTP client for origins, downloads and paged sources.
//
// Every wait ends. A source's credentials and headers go only to its own
// scheme, host and port. No error holds a password, a header's value or a
// query string, though one may name a host and a path: keep it out of the log.
package web

import (
	"cmp"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/http"
	"net/url"
	"time"
)

// DefaultPatience is how long a request waits for a reply, and then for each next byte of it.
const DefaultPatience = 20 * time.Second

const (
	maxRedirects   = 20
	maxHeaderBytes = 1 << 20
	maxIdleConns   = 32
	userAgent      = "larder"
)

// Errors to match with [errors.Is].
var (
	ErrRedirectLoop = errors.New("the server redirects in a loop")
	ErrBadRedirect  = errors.New("the server redirects to something that is not an http or https URL")
)

// Options configures [New].
type Options struct {
	// Headers are the user's own. See [CheckHeaders].
	Headers map[string]string
	// Patience replaces [DefaultPatience].
	Patience time.Duration
}

// Client sends the requests of one source. It is safe for concurrent use.
type Client struct {
	source    *url.URL    // without userinfo
	private   http.Header // for the source's own site only
	patience  time.Duration
	transport *http.Transport
}

// New returns the client for a source's URL, which may hold USER:PASSWORD. It sends nothing.
func New(source string, o Options) (*Client, error) {
	u, err := ParseURL(source)
	if err != nil {
		return nil, err
	}
	if err := CheckHeaders(o.Headers); err != nil {
		return nil, err
	}
	private := http.Header{}
	if u.User != nil {
		password, _ := u.User.Password()
		private.Set("Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte(u.User.Username()+":"+password)))
		u.User = nil
	}
	for name, value := range o.Headers {
		private.Set(name, value)
	}
	patience := cmp.Or(o.Patience, DefaultPatience)
	transport := &http.Transport{
		Proxy:                  http.ProxyFromEnvironment,
		DialContext:            (&net.Dialer{Timeout: patience}).DialContext,
		TLSHandshakeTimeout:    patience,
		MaxIdleConnsPerHost:    maxIdleConns,
		IdleConnTimeout:        time.Minute,
		MaxResponseHeaderBytes: maxHeaderBytes,
		DisableCompression:     true, // Decode does it, also for servers that were not asked to
		Protocols:              new(http.Protocols),
	}
	// HTTP/2 would put all ranges on one connection, and keep using a dead one.
	transport.Protocols.SetHTTP1(true)
	return &Client{source: u, private: private, patience: patience, transport: transport}, nil
}

// URL returns a copy of the source's URL, without USER:PASSWORD.
func (c *Client) URL() *url.URL { return new(*c.source) }

// Close drops the idle connections.
func (c *Client) Close() { c.transport.CloseIdleConnections() }

// Get is [Client.Do] for a document: it allows compression, and undoes it.
func (c *Client) Get(ctx context.Context, u *url.URL, header http.Header) (*http.Response, error) {
	all := http.Header{"Accept-Encoding": {"gzip"}}
	maps.Copy(all, header)
	reply, err := c.Do(ctx, http.MethodGet, u, all)
	if err != nil {
		return nil, err
	}
	if err := Decode(reply); err != nil {
		return nil, err
	}
	return reply, nil
}

// Do sends one request with no body to any URL, and follows redirects. The
// header goes to every host; the user's headers replace those of the same name.
//
// A status outside 200 to 299 is a [*StatusError]. So is 202, whose body only says that
// the content is not ready. The reply's Request.URL is where the redirects ended. Its body
// is as the server sent it, must be closed, and fails when it stalls or is cut short.
func (c *Client) Do(ctx context.Context, method string, u *url.URL, header http.Header) (*http.Response, error) {
	seen := map[string]bool{}
	for {
		u = new(*u)
		u.User, u.Fragment = nil, ""
		if !isWeb(u) {
			return nil, ErrBadRedirect
		}
		if seen[u.String()] || len(seen) > maxRedirects {
			return nil, fmt.Errorf("%w, at %s; check the URL, and whether it needs a login", ErrRedirectLoop, Redact(u))
		}
		seen[u.String()] = true

		reply, err := RoundTrip(c.transport, c.request(ctx, method, u, header), c.patience)
		if err != nil {
			return nil, err
		}
		if reply.StatusCode/100 == 2 && reply.StatusCode != http.StatusAccepted {
			return reply, nil
		}
		discard(reply)
		location := reply.Header.Get("Location")
		if !isRedirect(reply.StatusCode) || location == "" {
			return nil, &StatusError{Code: reply.StatusCode, Header: reply.Header, URL: u}
		}
		if u, err = u.Parse(location); err != nil {
			return nil, ErrBadRedirect
		}
	}
}

func (c *Client) request(ctx context.Context, method string, u *url.URL, header http.Header) *http.Request {
	u.RawQuery = escapeQuery(u.RawQuery)
	request := &http.Request{Method: method, URL: u, Header: http.Header{"User-Agent": {userAgent}}}
	maps.Copy(request.Header, header)
	if SameSite(u, c.source) {
		maps.Copy(request.Header, c.private)
		request.Host = c.private.Get("Host")
	}
	return request.WithContext(ctx)
}

func isRedirect(status int) bool {
	switch status {
	case http.StatusMovedPermanently, http.StatusFound, http.StatusSeeOther, http.StatusTemporaryRedirect, http.StatusPermanentRedirect:
		return true
	}
	return false
}
