package remote

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"

	"github.com/larderfs/larder/internal/s3client"
	"github.com/larderfs/larder/internal/web"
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
		return busyError{answer, web.RetryAfter(header)}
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
