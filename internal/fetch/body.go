package fetch

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/larderfs/larder/internal/web"
)

var (
	errWrongRange = errors.New("the server sent another range than was asked for")
	errTooLong    = fmt.Errorf("%w: it is longer than the server said", ErrChanged)
)

// Body is a range that is being read. It must be closed.
//
// It gives [io.EOF] only after the last byte that was asked for, and [web.ErrShortBody] if the source ends before.
type Body struct {
	// Whole says that the source sends the object from its start, whatever the range.
	// The first Read then passes over the bytes before the range.
	Whole bool

	content io.ReadCloser
	skip    int64
	left    int64 // or ToEnd
	// mustEnd says that the content has no length of its own, and has to end with the range.
	mustEnd bool
	// sized says that the content has all of the range. If not, the range may pass its end.
	sized bool
	end   error
}

func emptyBody() *Body { return &Body{content: http.NoBody, end: io.EOF} }

// rangeBody is for content that starts with the range.
func rangeBody(content io.ReadCloser, length int64) *Body {
	return &Body{content: content, left: length, sized: true}
}

// wholeBody picks a range from all of an object.
func wholeBody(content io.ReadCloser, o Object, offset, length int64) *Body {
	sized := o.Size != UnknownSize
	return &Body{Whole: true, content: content, skip: offset, left: length, sized: sized, mustEnd: sized && offset+length == o.Size}
}

// Read implements [io.Reader].
func (b *Body) Read(p []byte) (n int, err error) {
	if b.end == nil && b.skip > 0 {
		_, b.end = io.CopyN(io.Discard, b.content, b.skip)
		if b.skip = 0; errors.Is(b.end, io.EOF) {
			b.end = web.ErrShortBody
		}
	}
	if b.end != nil || len(p) == 0 {
		return 0, b.end
	}
	if b.left == ToEnd {
		n, b.end = b.content.Read(p)
		return n, b.end
	}
	n, b.end = b.content.Read(p[:min(int64(len(p)), b.left)])
	switch b.left -= int64(n); {
	case b.left > 0 && b.sized && errors.Is(b.end, io.EOF):
		b.end = web.ErrShortBody
	case b.left == 0 && b.mustEnd:
		// The last bytes are held back, or a caller that counts them would never see the error.
		if b.end = b.confirmEnd(); !errors.Is(b.end, io.EOF) {
			return 0, b.end
		}
	case b.left == 0:
		b.end = io.EOF
	}
	return n, b.end
}

func (b *Body) confirmEnd() error {
	if b.end != nil {
		return b.end
	}
	if _, err := io.ReadFull(b.content, make([]byte, 1)); err != nil {
		return err
	}
	return errTooLong
}

// Close may be called while a Read waits, and ends it.
func (b *Body) Close() error { return b.content.Close() }

func rangeHeader(offset, length int64) string {
	return fmt.Sprintf("bytes=%d-%d", offset, offset+length-1)
}

// contentRange is the part of an object that a reply holds.
type contentRange struct{ first, last, size int64 }

func isPartial(reply *http.Response) bool {
	return reply.StatusCode == http.StatusPartialContent || reply.Header.Get("Content-Range") != ""
}

func parseContentRange(header http.Header) (r contentRange, ok bool) {
	var size string
	if _, err := fmt.Sscanf(strings.ToLower(header.Get("Content-Range")), "bytes %d-%d/%s", &r.first, &r.last, &size); err != nil {
		return r, false
	}
	if size == "*" {
		r.size = UnknownSize
	} else if _, err := fmt.Sscanf(size, "%d", &r.size); err != nil || r.last >= r.size {
		return r, false
	}
	return r, 0 <= r.first && r.first <= r.last
}

// bodyOf picks a range from a reply of the right version, which may hold all of the object or a part.
func bodyOf(reply *http.Response, o Object, offset, length int64) (*Body, error) {
	if !isPartial(reply) {
		if !sizesAgree(o.Size, reply.ContentLength) {
			return nil, ErrChanged
		}
		return wholeBody(reply.Body, o, offset, length), nil
	}
	r, ok := parseContentRange(reply.Header)
	switch {
	case ok && !sizesAgree(o.Size, r.size):
		return nil, ErrChanged
	case !ok || r.first > offset || r.last < offset || !sizesAgree(reply.ContentLength, r.last-r.first+1):
		return nil, errWrongRange
	case length == ToEnd && r.size == UnknownSize:
		return nil, errWrongRange
	case length == ToEnd:
		length = r.size - offset
	}
	// A range that stops early ends as a short body, and the caller asks for the rest.
	body := rangeBody(readCloser{io.LimitReader(reply.Body, r.last-r.first+1), reply.Body}, length)
	body.skip = offset - r.first
	return body, nil
}

type readCloser struct {
	io.Reader
	io.Closer
}
