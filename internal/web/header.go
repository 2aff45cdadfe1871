package web

import (
	"errors"
	"fmt"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

const (
	maxUserHeaderBytes = 64 << 10
	// maxRetryAfter keeps one wild header from shutting a source for days.
	maxRetryAfter = time.Hour
)

var headerNamePattern = regexp.MustCompile("^[A-Za-z0-9!#$%&'*+.^_`|~-]+$")

// ownHeaders decide which bytes a reply holds, or how it is framed.
var ownHeaders = []string{
	"Accept-Encoding", "Content-Length", "If-Match", "If-Modified-Since", "If-None-Match",
	"If-Range", "If-Unmodified-Since", "Range", "Te", "Trailer", "Transfer-Encoding", "Upgrade",
}

// ParseHeaders reads lines of the form "Name: value", and checks them. The values of a repeated name are joined.
func ParseHeaders(lines []string) (map[string]string, error) {
	headers := map[string]string{}
	for _, line := range lines {
		name, value, found := strings.Cut(line, ":")
		if !found {
			return nil, errors.New("a header has no colon; write it as 'Name: value'")
		}
		name, value = http.CanonicalHeaderKey(strings.TrimSpace(name)), strings.TrimSpace(value)
		switch earlier, repeated := headers[name]; {
		case repeated && name == "Cookie":
			value = earlier + "; " + value
		case repeated:
			value = earlier + ", " + value
		}
		headers[name] = value
	}
	return headers, CheckHeaders(headers)
}

// CheckHeaders checks the headers that a user gave. Its errors never quote a value.
func CheckHeaders(headers map[string]string) error {
	seen, size := map[string]bool{}, 0
	for _, name := range slices.Sorted(maps.Keys(headers)) {
		canonical := http.CanonicalHeaderKey(name)
		size += len(name) + len(headers[name])
		switch {
		case size > maxUserHeaderBytes:
			return fmt.Errorf("the headers are over %d KiB; shorten them", maxUserHeaderBytes>>10)
		case !headerNamePattern.MatchString(name):
			return errors.New("a header's name is empty, or has a space or another character that HTTP forbids; write one such as X-Api-Key")
		case strings.ContainsFunc(headers[name], func(r rune) bool { return r < ' ' && r != '\t' || r == 0x7f }):
			return fmt.Errorf("the value of the header %s has a line break or another control character; take it out", name)
		case slices.Contains(ownHeaders, canonical):
			return fmt.Errorf("the header %s is Larder's own to set; take it out", name)
		case seen[canonical]:
			return fmt.Errorf("the header %s is given twice; keep one", canonical)
		}
		seen[canonical] = true
	}
	return nil
}

// RetryAfter reads a Retry-After header, in seconds or as a date. It is 0 if there is none, and at most an hour.
func RetryAfter(header http.Header) time.Duration {
	value := header.Get("Retry-After")
	if seconds, err := strconv.ParseUint(value, 10, 32); err == nil || errors.Is(err, strconv.ErrRange) {
		return min(time.Duration(seconds)*time.Second, maxRetryAfter)
	}
	until, err := http.ParseTime(value)
	if err != nil {
		return 0
	}
	return min(max(until.Sub(ServerTime(header)), 0), maxRetryAfter)
}

// ServerTime is when a reply was sent: by the server's clock, if it says.
func ServerTime(header http.Header) time.Time {
	if now, err := http.ParseTime(header.Get("Date")); err == nil {
		return now
	}
	return time.Now()
}
