package s3test

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"strings"
	"time"
)

// Faults is how a [Server] misbehaves. The zero value is a healthy one.
type Faults struct {
	// Latency is added to each request.
	Latency time.Duration
	// Hang accepts requests and does not answer until the faults change.
	Hang bool
	// Down drops each connection at its request.
	Down bool
	// FailShare is the share of requests, from 0 to 1, that get 429, 500 or 503.
	FailShare float64
	// RetryAfter is the Retry-After header of those replies, if not empty.
	RetryAfter string
	// LoseReplyShare is the share of PUTs that are carried out, and whose connection is then dropped.
	LoseReplyShare float64
	// RejectChecksums refuses aws-chunked bodies and checksum headers, as older stores do.
	RejectChecksums bool
	// RefuseCredentials answers 403, and echoes the access key, as AWS does.
	RefuseCredentials bool
	// Intercept, if set, gets the requests that pass the faults above. It may hand them on to s3.
	Intercept func(w http.ResponseWriter, r *http.Request, s3 http.Handler)
}

func (s *Server) serve(w http.ResponseWriter, r *http.Request) {
	s.count(r.Method)
	w = countingWriter{w, &s.downloaded}
	f, switched := s.currentFaults()
	for f.Hang {
		select {
		case <-switched:
			f, switched = s.currentFaults()
		case <-r.Context().Done():
			dropConnection()
		}
	}
	time.Sleep(f.Latency)

	switch {
	case f.Down:
		dropConnection()
	case f.RefuseCredentials:
		WriteError(w, http.StatusForbidden, "InvalidAccessKeyId", "No such key: "+AccessKey)
	case f.RejectChecksums && usesChecksums(r.Header):
		WriteError(w, http.StatusBadRequest, "InvalidArgument", "Unsupported header")
	case rand.Float64() < f.FailShare:
		if f.RetryAfter != "" {
			w.Header().Set("Retry-After", f.RetryAfter)
		}
		statuses := []int{http.StatusTooManyRequests, http.StatusInternalServerError, http.StatusServiceUnavailable}
		WriteError(w, statuses[rand.N(len(statuses))], "SlowDown", "Try again")
	case r.Method == http.MethodPut && rand.Float64() < f.LoseReplyShare:
		LoseReply(r, s.s3)
	case f.Intercept != nil:
		f.Intercept(w, r, s.s3)
	default:
		s.s3.ServeHTTP(w, r)
	}
}

// WriteError sends an error in S3's form.
func WriteError(w http.ResponseWriter, status int, code, message string) {
	w.Header().Set("Content-Type", "application/xml")
	w.WriteHeader(status)
	_, _ = fmt.Fprintf(w, "<Error><Code>%s</Code><Message>%s</Message></Error>", code, message) // the client may be gone
}

// LoseReply carries a request out, and drops its connection. It does not return.
func LoseReply(r *http.Request, s3 http.Handler) {
	s3.ServeHTTP(httptest.NewRecorder(), r)
	dropConnection()
}

func dropConnection() { panic(http.ErrAbortHandler) }

func usesChecksums(header http.Header) bool {
	for name := range header {
		if strings.Contains(name, "Checksum") || name == "X-Amz-Trailer" {
			return true
		}
	}
	return strings.Contains(header.Get("Content-Encoding"), "aws-chunked") ||
		strings.HasPrefix(header.Get("X-Amz-Content-Sha256"), "STREAMING-")
}
