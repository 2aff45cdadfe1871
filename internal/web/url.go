package web

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"strconv"
	"strings"
)

// No message here quotes the URL: a mistyped one can hold a credential anywhere.
var (
	errURLScheme    = errors.New("the URL does not start with http:// or https://; write it in full, such as https://example.com/path")
	errURLMalformed = errors.New("the URL is malformed; write https://HOST[:PORT]/PATH, and %-escape any %, and any /, ? or # in a password")
)

// ParseURL checks an http or https URL. Its errors never quote it.
func ParseURL(raw string) (*url.URL, error) {
	raw = strings.TrimSpace(raw)
	if !IsURL(raw) {
		return nil, errURLScheme
	}
	u, err := url.Parse(raw)
	if err != nil || !isWeb(u) {
		return nil, errURLMalformed
	}
	if _, err := strconv.ParseUint(port(u), 10, 16); err != nil {
		return nil, errURLMalformed
	}
	u.Fragment, u.RawFragment = "", ""
	return u, nil
}

// IsURL reports whether a source starts with http:// or https://.
func IsURL(source string) bool {
	scheme, _, found := strings.Cut(strings.ToLower(strings.TrimSpace(source)), "://")
	return found && (scheme == "http" || scheme == "https")
}

func isWeb(u *url.URL) bool { return (u.Scheme == "http" || u.Scheme == "https") && u.Hostname() != "" }

// SameSite reports whether two URLs have the same scheme, host and port.
func SameSite(a, b *url.URL) bool {
	return a.Scheme == b.Scheme && strings.EqualFold(a.Hostname(), b.Hostname()) && port(a) == port(b)
}

func port(u *url.URL) string {
	if u.Scheme == "https" {
		return cmp.Or(u.Port(), "443")
	}
	return cmp.Or(u.Port(), "80")
}

// Redact returns a URL that is safe to show: with no userinfo, query or control character.
func Redact(u *url.URL) string {
	return (&url.URL{Scheme: u.Scheme, Host: u.Host, Path: u.Path, RawPath: u.RawPath}).String()
}

// escapeQuery mends what browsers mend, since a space would end the request's target. Escapes stay as they are.
func escapeQuery(query string) string {
	var escaped strings.Builder
	for _, c := range []byte(query) {
		if c <= ' ' || c > '~' {
			fmt.Fprintf(&escaped, "%%%02X", c)
		} else {
			escaped.WriteByte(c)
		}
	}
	return escaped.String()
}
