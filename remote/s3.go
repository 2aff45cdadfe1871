package remote

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/larderfs/larder/internal/s3client"
)

// bucket is the backend for S3.
type bucket struct {
	place  s3client.Place
	client *s3client.Client
}

func newBucket(place s3client.Place) *bucket {
	return &bucket{place, s3client.New(place, s3client.Options{
		HTTP: newHTTPClient(),
		Wrap: func(next s3.HTTPClient) s3.HTTPClient { return meteredClient{next} },
	})}
}

// connect returns a client that has credentials. It sends nothing to the bucket.
func (b *bucket) connect(ctx context.Context) (*s3.Client, error) {
	api, err := b.client.Connect(ctx)
	if err != nil && ctx.Err() == nil {
		return nil, fmt.Errorf("%w: %w", ErrDenied, err)
	}
	return api, err
}

func (b *bucket) key(name string) *string { return new(folderPrefix(b.place.Prefix) + name) }

func (b *bucket) put(ctx context.Context, name string, data []byte) error {
	return b.upload(ctx, name, data, nil)
}

func (b *bucket) create(ctx context.Context, name string, data []byte) error {
	err := b.upload(ctx, name, data, new("*"))
	if errors.Is(err, errNotImplemented) {
		return fmt.Errorf("%w: %w to If-None-Match", ErrNoCreateOnly, err)
	}
	return err
}

func (b *bucket) upload(ctx context.Context, name string, data []byte, ifNoneMatch *string) error {
	api, err := b.connect(ctx)
	if err != nil {
		return err
	}
	// The SDK cuts the transport off from the body before it returns, so data needs no loan.
	out, err := api.PutObject(ctx, &s3.PutObjectInput{
		Bucket:      &b.place.Bucket,
		Key:         b.key(name),
		Body:        bytes.NewReader(data),
		IfNoneMatch: ifNoneMatch,
	})
	if err != nil {
		return b.failure(err)
	}
	if out.ETag == nil {
		return s3client.ErrNotS3
	}
	return nil
}

func (b *bucket) delete(ctx context.Context, name string) error {
	api, err := b.connect(ctx)
	if err != nil {
		return err
	}
	if _, err = api.DeleteObject(ctx, &s3.DeleteObjectInput{Bucket: &b.place.Bucket, Key: b.key(name)}); err == nil {
		return nil
	}
	if err = b.failure(err); errors.Is(err, ErrNotFound) {
		return nil
	}
	return err
}

func (b *bucket) list(ctx context.Context, folder, after, token string) (page, error) {
	api, err := b.connect(ctx)
	if err != nil {
		return page{}, err
	}
	in := &s3.ListObjectsV2Input{Bucket: &b.place.Bucket, Prefix: b.key(folderPrefix(folder)), Delimiter: new("/")}
	if token != "" {
		in.ContinuationToken = &token
	} else if after != "" {
		in.StartAfter = b.key(after)
	}
	out, err := api.ListObjectsV2(ctx, in)
	if err != nil {
		return page{}, b.failure(err)
	}
	if out.IsTruncated == nil {
		return page{}, s3client.ErrNotS3
	}

	var p page
	if *out.IsTruncated {
		if p.next = aws.ToString(out.NextContinuationToken); p.next == "" {
			return page{}, permanent(errors.New("the remote cut a listing short, and gave no token to continue it"))
		}
	}
	add := func(key *string, size int64, stored *time.Time) {
		if rest, ours := strings.CutPrefix(aws.ToString(key), *in.Prefix); ours {
			p.objects = append(p.objects, Object{Name: folderPrefix(folder) + rest, Size: size, Stored: aws.ToTime(stored)})
		}
	}
	for _, object := range out.Contents {
		add(object.Key, aws.ToInt64(object.Size), object.LastModified)
	}
	for _, subfolder := range out.CommonPrefixes {
		add(subfolder.Prefix, 0, nil)
	}
	return p, nil
}
