package web

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"
)

// StatusError is a reply whose status is not a success.
type StatusError struct {
	Code   int
	Header http.Header
	URL    *url.URL // where the redirects ended
}

func (e *StatusError) Error() string {
	text := strings.TrimSpace(fmt.Sprintf("%s answered %d %s", Redact(e.URL), e.Code, http.StatusText(e.Code)))
	switch {
	case e.Code == http.StatusUnauthorized, e.Code == http.StatusForbidden:
		return text + "; check the credentials and headers"
	case e.Code == http.StatusNotFound, e.Code == http.StatusGone:
		return text + "; check the URL"
	case e.RetryAfter() > 0:
		return fmt.Sprintf("%s; try again in %v", text, e.RetryAfter().Round(time.Second))
	}
	return text
}

// RetryAfter is how long the server asked to be left alone, or 0.
func (e *StatusError) RetryAfter() time.Duration { return RetryAfter(e.Header) }

// Status returns the code of the [StatusError] in err, or 0.
func Status(err error) int {
	if status, ok := errors.AsType[*StatusError](err); ok {
		return status.Code
	}
	return 0
}

// Wait returns the Retry-After of the [StatusError] in err, or 0.
func Wait(err error) time.Duration {
	if status, ok := errors.AsType[*StatusError](err); ok {
		return status.RetryAfter()
	}
	return 0
}

type passingError struct{ error }

func (e passingError) Unwrap() error { return e.error }

// MarkPassing makes [Passing] true of an error.
func MarkPassing(err error) error { return passingError{err} }

// Passing reports whether the same request may succeed later: the server
// could not be reached, stalled, broke off, or is busy or failing.
func Passing(err error) bool {
	if _, ok := errors.AsType[passingError](err); ok {
		return true
	}
	switch code := Status(err); code {
	case http.StatusAccepted, http.StatusRequestTimeout, http.StatusTooEarly, http.StatusTooManyRequests:
		return true
	case http.StatusNotImplemented, http.StatusHTTPVersionNotSupported:
		return false
	default:
		return code >= http.StatusInternalServerError
	}
}

// Untrusted reports whether a server's certificate was refused.
func Untrusted(err error) bool {
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	return untrusted
}

func unreachable(host string, err error) error {
	if Untrusted(err) {
		return fmt.Errorf("cannot trust %s: %w; check the host's name, or name its authority in SSL_CERT_FILE", host, err)
	}
	if _, plain := errors.AsType[tls.RecordHeaderError](err); plain {
		return fmt.Errorf("%s does not speak TLS; check the port, or use http://", host)
	}
	// The library quotes what it could not parse, which may be our own request, echoed.
	if before, _, quotes := strings.Cut(err.Error(), `"`); quotes {
		err = errors.New(strings.TrimRight(before, ": "))
	}
	return MarkPassing(fmt.Errorf("cannot reach %s: %w", host, err))
}
