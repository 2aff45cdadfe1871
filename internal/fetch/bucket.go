package fetch

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	awsmiddleware "github.com/aws/aws-sdk-go-v2/aws/middleware"
	awshttp "github.com/aws/aws-sdk-go-v2/aws/transport/http"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	smithyhttp "github.com/aws/smithy-go/transport/http"

	"github.com/larderfs/larder/internal/s3client"
	"github.com/larderfs/larder/internal/web"
)

const maxIdleConns = 32

var (
	errNoBucket   = errors.New("the source's bucket does not exist; check its name, region= and endpoint=")
	errBareAbsent = errors.New("the source answered 404; check the bucket's name, the key and endpoint=")
	errBadListing = errors.New("the source's listing breaks off or goes round in a loop")
)

// bucket is the backend for S3.
type bucket struct {
	place  s3client.Place
	client *s3client.Client
}

func newBucket(place s3client.Place, patience time.Duration) *bucket {
	transport := awshttp.NewBuildableClient().WithTransportOptions(func(t *http.Transport) {
		t.MaxIdleConnsPerHost = maxIdleConns
		t.Protocols = new(http.Protocols)
		t.Protocols.SetHTTP1(true) // as in package web
	})
	return &bucket{place, s3client.New(place, s3client.Options{
		HTTP:      transport,
		Wrap:      func(next s3.HTTPClient) s3.HTTPClient { return patientClient{next, patience} },
		Anonymous: true,
	})}
}

// patientClient ends the waits of the SDK's requests.
type patientClient struct {
	next     s3.HTTPClient
	patience time.Duration
}

func (c patientClient) Do(request *http.Request) (*http.Response, error) {
	return web.RoundTrip(c, request, c.patience)
}

func (c patientClient) RoundTrip(request *http.Request) (*http.Response, error) {
	reply, err := c.next.Do(request)
	if quoting, ok := errors.AsType[*url.Error](err); ok {
		err = quoting.Err
	}
	return reply, err
}

// close leaves the idle connections to time out: the SDK has no way to drop them.
func (b *bucket) close() {}

func (b *bucket) key(name string) string {
	return strings.Trim(b.place.Prefix+"/"+name, "/")
}

func (b *bucket) stat(ctx context.Context, name string) (Object, error) { return b.probe(ctx, name) }

// probe takes a name that is both a key and a prefix for a folder, which hides the least.
func (b *bucket) probe(ctx context.Context, name string) (Object, error) {
	if name == "" && b.place.Prefix != "" {
		return b.head(ctx, name)
	}
	page, listErr := b.page(ctx, &s3.ListObjectsV2Input{Prefix: b.prefix(name), MaxKeys: new(int32(1))})
	switch {
	case listErr == nil && (name == "" || len(page.Contents) > 0 || *page.IsTruncated):
		return Object{Folder: true}, nil
	case listErr != nil && (name == "" || !errors.Is(listErr, ErrDenied)):
		return Object{}, listErr
	}
	o, err := b.head(ctx, name)
	if errors.Is(err, errBareAbsent) { // the listing has shown that it is S3 that answers
		err = kindError{fmt.Errorf("the bucket has no key %q", b.key(name)), ErrNotFound}
	}
	if listErr != nil && errors.Is(err, ErrNotFound) {
		err = kindError{err, ErrMaybeFolder}
	}
	return o, err
}

func (b *bucket) head(ctx context.Context, name string) (Object, error) {
	api, err := b.client.Connect(ctx)
	if err != nil {
		return Object{}, err
	}
	out, err := api.HeadObject(ctx, &s3.HeadObjectInput{Bucket: &b.place.Bucket, Key: new(b.key(name))})
	if err != nil {
		return Object{}, b.failure(err)
	}
	if out.ETag == nil || out.ContentLength == nil {
		return Object{}, s3client.ErrNotS3
	}
	return bucketObject(out.ETag, out.ContentLength, out.LastModified), nil
}

func bucketObject(tag *string, size *int64, modified *time.Time) Object {
	return Object{
		Size: max(aws.ToInt64(size), 0), Version: tagVersion(strings.TrimPrefix(aws.ToString(tag), "W/")), Exact: true, Ranges: true,
		Modified: aws.ToTime(modified).Truncate(time.Second), // a listing may be finer than a header
	}
}

// read gives an object as it is stored, whatever its Content-Encoding.
func (b *bucket) read(ctx context.Context, name string, o Object, offset, length int64) (*Body, error) {
	api, err := b.client.Connect(ctx)
	if err != nil {
		return nil, err
	}
	out, err := api.GetObject(ctx, &s3.GetObjectInput{Bucket: &b.place.Bucket, Key: new(b.key(name)), Range: new(rangeHeader(offset, length))})
	if err != nil {
		return nil, b.failure(err)
	}
	var body *Body
	switch reply, isHTTP := awsmiddleware.GetRawResponse(out.ResultMetadata).(*smithyhttp.Response); {
	case !isHTTP || out.ETag == nil:
		err = s3client.ErrNotS3
	case tagVersion(strings.TrimPrefix(*out.ETag, "W/")) != o.Version:
		err = ErrChanged
	default:
		reply.Body = out.Body
		body, err = bodyOf(reply.Response, o, offset, length)
	}
	if err != nil {
		_ = out.Body.Close() // the reply is useless already
	}
	return body, err
}

func (b *bucket) prefix(folder string) *string {
	return new(strings.TrimPrefix(b.key(folder)+"/", "/"))
}

func (b *bucket) page(ctx context.Context, in *s3.ListObjectsV2Input) (*s3.ListObjectsV2Output, error) {
	api, err := b.client.Connect(ctx)
	if err != nil {
		return nil, err
	}
	in.Bucket, in.EncodingType = &b.place.Bucket, types.EncodingTypeUrl // XML cannot hold control characters
	out, err := api.ListObjectsV2(ctx, in)
	if err != nil {
		return nil, b.failure(err)
	}
	if out.IsTruncated == nil {
		return nil, s3client.ErrNotS3
	}
	return out, nil
}

// pageRetries spares a long listing from starting again for one failed page.
const pageRetries = 2 * time.Second

func (b *bucket) list(ctx context.Context, folder string, visit func(Object) error) error {
	in := s3.ListObjectsV2Input{Prefix: b.prefix(folder), Delimiter: new("/")}
	seen, exists := map[string]bool{"": true}, folder == ""
	for within := time.Duration(0); ; within = pageRetries {
		var out *s3.ListObjectsV2Output
		err := web.Retry(ctx, within, func() (err error) {
			out, err = b.page(ctx, new(in))
			return err
		})
		if err != nil {
			return err
		}
		if err := visitPage(out, *in.Prefix, visit); err != nil {
			return err
		}
		exists = exists || len(out.Contents)+len(out.CommonPrefixes) > 0
		next := aws.ToString(out.NextContinuationToken)
		switch {
		case !*out.IsTruncated && !exists:
			return ErrNotFound
		case !*out.IsTruncated:
			return nil
		case seen[next]:
			return errBadListing
		}
		seen[next], in.ContinuationToken = true, &next
	}
}

func visitPage(page *s3.ListObjectsV2Output, prefix string, visit func(Object) error) error {
	offer := func(key *string, o Object) error {
		name := aws.ToString(key)
		if plain, err := url.QueryUnescape(name); err == nil && page.EncodingType == types.EncodingTypeUrl {
			name = plain
		}
		name, ours := strings.CutPrefix(name, prefix)
		if strings.HasSuffix(name, "/") { // some servers list a folder's marker as a key
			o = Object{Folder: true}
		}
		if o.Name = strings.TrimSuffix(name, "/"); !ours || !isName(o.Name) {
			return nil
		}
		return visit(o)
	}
	for _, file := range page.Contents {
		if err := offer(file.Key, bucketObject(file.ETag, file.Size, file.LastModified)); err != nil {
			return err
		}
	}
	for _, folder := range page.CommonPrefixes {
		if err := offer(folder.Prefix, Object{Folder: true}); err != nil {
			return err
		}
	}
	return nil
}

// failure turns an error of the SDK into one of ours.
func (b *bucket) failure(err error) error {
	if unsent, ok := errors.AsType[*smithyhttp.RequestSendError](err); ok {
		return unsent.Err
	}
	reply, code := s3client.Answer(err)
	if reply == nil {
		return err
	}
	status := &web.StatusError{Code: reply.StatusCode, Header: reply.Header, URL: &url.URL{Scheme: "s3", Host: b.place.Bucket}}
	switch {
	case status.Code < http.StatusMultipleChoices:
		return web.MarkPassing(s3client.ErrNotS3) // or cut short
	case code == "NoSuchBucket":
		return errNoBucket
	case code == "NoSuchKey":
		return ErrNotFound
	case status.Code == http.StatusNotFound:
		return errBareAbsent
	case status.Code == http.StatusRequestedRangeNotSatisfiable:
		return ErrChanged
	case status.Code == http.StatusMovedPermanently, code == "AuthorizationHeaderMalformed":
		return fmt.Errorf("%w; check region= and endpoint= in the source's URL", status)
	case status.Code == http.StatusUnauthorized, status.Code == http.StatusForbidden, code == "ExpiredToken", code == "InvalidToken":
		b.client.Forget()
		return kindError{fmt.Errorf("the bucket answered %d %s; check the AWS credentials and what they may do", status.Code, code), ErrDenied}
	}
	return status
}
