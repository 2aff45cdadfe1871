package remote

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"github.com/larderfs/larder/internal/s3client"
)

var (
	errPastEnd        = errors.New("the range starts past the object's end")
	errNotImplemented = permanent(errors.New("the remote answered 501 Not Implemented"))
)

// failure turns an error of the SDK into one of ours.
func (b *bucket) failure(err error) error {
	if transport, ok := errors.AsType[*url.Error](err); ok {
		return fmt.Errorf("cannot reach the remote: %w", transport.Err)
	}
	reply, code := s3client.Answer(err)
	if reply == nil {
		return err
	}
	err = statusError(reply.StatusCode, code, reply.Header)
	if errors.Is(err, ErrDenied) {
		b.client.Forget()
	}
	return err
}

func statusError(status int, code string, header http.Header) error {
	answer := fmt.Errorf("the remote answered %d", status)
	if code != "" {
		answer = fmt.Errorf("%w %s", answer, code)
	}
	switch {
	case status < http.StatusMultipleChoices:
		return errors.New("the remote's reply is cut short or is not from S3")
	case code == "NoSuchBucket":
		return ErrNoPlace
	case code == "NoSuchKey" && status == http.StatusNotFound: // a bare 404 may be a proxy's
		return ErrNotFound
	case code == "RequestTimeTooSkewed":
		return fmt.Errorf("%w: this machine's clock is wrong; set it", ErrDenied)
	case status == http.StatusUnauthorized, status == http.StatusForbidden, code == "ExpiredToken", code == "InvalidToken":
		return fmt.Errorf("%w: %w; give credentials that may list, read and write there, "+
			"in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY or as profile=NAME in the URL", ErrDenied, answer)
	case code == "InvalidBucketName":
		return permanent(fmt.Errorf("%w; check the bucket's name in the remote's URL", answer))
	case status == http.StatusPreconditionFailed:
		return ErrExists
	case status == http.StatusRequestedRangeNotSatisfiable:
		return errPastEnd
	case status == http.StatusMovedPermanently, code == "AuthorizationHeaderMalformed":
		return permanent(fmt.Errorf("%w; check region= and endpoint= in the remote's URL", answer))
	case status == http.StatusNotImplemented:
		return errNotImplemented
	case isPassing(status, code):
		return busyError{answer, retryAfter(header)}
	}
	return permanent(answer)
}

func isPassing(status int, code string) bool {
	switch status {
	case http.StatusTemporaryRedirect, http.StatusRequestTimeout, http.StatusConflict, http.StatusTooManyRequests:
		return true
	}
	return status >= http.StatusInternalServerError || code == "RequestTimeout" || code == "IncompleteBody" || code == "BadDigest"
}

// retryAfter reads a Retry-After header, in seconds or as a date. It is 0 if there is none.
func retryAfter(header http.Header) time.Duration {
	value := header.Get("Retry-After")
	if seconds, err := strconv.ParseUint(value, 10, 32); err == nil {
		return time.Duration(seconds) * time.Second
	}
	until, err := http.ParseTime(value)
	if err != nil {
		return 0
	}
	// The server's own date makes this independent of our clock.
	now, err := http.ParseTime(header.Get("Date"))
	if err != nil {
		now = time.Now()
	}
	return max(until.Sub(now), 0)
}
