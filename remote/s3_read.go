package remote

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	awsmiddleware "github.com/aws/aws-sdk-go-v2/aws/middleware"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	smithyhttp "github.com/aws/smithy-go/transport/http"

	"github.com/larderfs/larder/internal/s3client"
)

var (
	errWrongRange = errors.New("the remote sent another range than was asked for")
	errNoLength   = errors.New("the remote's reply has no length, so it may be incomplete")
)

// download starts a GET. The reply's body gives io.EOF only at its true end.
func (b *bucket) download(ctx context.Context, name string, byteRange *string) (io.ReadCloser, *smithyhttp.Response, error) {
	api, err := b.connect(ctx)
	if err != nil {
		return nil, nil, err
	}
	out, err := api.GetObject(ctx, &s3.GetObjectInput{Bucket: &b.place.Bucket, Key: b.key(name), Range: byteRange})
	if err != nil {
		return nil, nil, b.failure(err)
	}
	reply, isHTTP := awsmiddleware.GetRawResponse(out.ResultMetadata).(*smithyhttp.Response)
	switch {
	case !isHTTP || out.ETag == nil:
		err = s3client.ErrNotS3
	case reply.ContentLength < 0 && len(reply.TransferEncoding) == 0:
		err = errNoLength
	default:
		return out.Body, reply, nil
	}
	_ = out.Body.Close() // the reply is useless already
	return nil, nil, err
}

func (b *bucket) get(ctx context.Context, name string) ([]byte, error) {
	body, reply, err := b.download(ctx, name, nil)
	if err != nil {
		return nil, err
	}
	defer body.Close()
	if reply.StatusCode != http.StatusOK {
		return nil, errWrongRange
	}
	if reply.ContentLength > maxGetSize {
		return nil, errTooLarge
	}
	data := bytes.NewBuffer(make([]byte, 0, reply.ContentLength+bytes.MinRead))
	if _, err := data.ReadFrom(io.LimitReader(body, maxGetSize+1)); err != nil {
		return nil, err
	}
	if data.Len() > maxGetSize {
		return nil, errTooLarge
	}
	return data.Bytes(), nil
}

func (b *bucket) readAt(ctx context.Context, name string, dst []byte, offset int64) (int, error) {
	last := offset + int64(max(len(dst), 1)) - 1 // a range cannot be empty
	body, reply, err := b.download(ctx, name, new(fmt.Sprintf("bytes=%d-%d", offset, last)))
	if errors.Is(err, errPastEnd) {
		return 0, nil
	}
	if err != nil {
		return 0, err
	}
	defer body.Close()

	contentRange := strings.ToLower(reply.Header.Get("Content-Range"))
	if reply.StatusCode == http.StatusOK && contentRange == "" {
		return readFromWhole(body, dst, offset)
	}
	var gotFirst, gotLast, size int64
	_, err = fmt.Sscanf(contentRange, "bytes %d-%d/%d", &gotFirst, &gotLast, &size)
	if err != nil || gotFirst != offset || gotLast < gotFirst || gotLast != min(last, size-1) {
		return 0, errWrongRange
	}
	return io.ReadFull(body, dst[:min(int64(len(dst)), size-offset)])
}

// readFromWhole picks a range from the reply of a server that ignores Range.
func readFromWhole(body io.Reader, dst []byte, offset int64) (int, error) {
	_, err := io.CopyN(io.Discard, body, offset)
	// Not io.ReadFull, which reports the object's end and a broken connection alike.
	done := 0
	for err == nil && done < len(dst) {
		var n int
		n, err = body.Read(dst[done:])
		done += n
	}
	if errors.Is(err, io.EOF) {
		return done, nil
	}
	return done, err
}
