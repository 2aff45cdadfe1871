// Package s3client is the S3 set-up that remotes and origins share: the URL, the credentials and the SDK's options.
package s3client

import (
	"context"
	"errors"
	"net/http"
	"regexp"
	"sync/atomic"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/smithy-go"
	"github.com/aws/smithy-go/logging"
	smithyhttp "github.com/aws/smithy-go/transport/http"
)

const defaultRegion = "us-east-1"

// These replace the SDK's texts, which can quote a credentials file or a credential process's output.
var (
	errNoCredentials = errors.New("no AWS credentials could be loaded; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or check the profile and its login")
	errNoProfile     = errors.New("the AWS profile does not exist; check profile= in the URL, AWS_PROFILE and ~/.aws/config")
	errBadAWSConfig  = errors.New("the AWS configuration is invalid; check the AWS_ variables and the files in ~/.aws")
)

// ErrNotS3 is for a login page or a proxy's notice, which can come with status 200 and must not pass for success.
var ErrNotS3 = errors.New("the endpoint's reply is not from S3; check the endpoint and any proxy")

// errorCodePattern fits S3's codes, such as NoSuchKey, and a store's own, such as XMinioStorageFull.
// Any other text from a server may echo a credential.
var errorCodePattern = regexp.MustCompile(`^X?[A-Z][a-z][A-Za-z]{0,62}$`)

// Options configures [New].
type Options struct {
	HTTP config.HTTPClient
	// Wrap goes around the requests to the bucket, not those for credentials.
	Wrap func(s3.HTTPClient) s3.HTTPClient
	// Anonymous sends unsigned requests if there are no credentials, as a public bucket allows.
	Anonymous bool
}

// Client connects to a place. It is safe for concurrent use.
type Client struct {
	place   Place
	options Options
	session atomic.Pointer[s3Session] // nil until first used
}

// New returns a client. It reads nothing and sends nothing.
func New(place Place, o Options) *Client { return &Client{place: place, options: o} }

// s3Session is the SDK's client, as configured by the environment and the profile.
type s3Session struct {
	api         *s3.Client
	credentials aws.CredentialsProvider // nil if anonymous
}

// Connect returns the SDK's client, with credentials and no retries. It sends nothing to the bucket.
func (c *Client) Connect(ctx context.Context) (*s3.Client, error) {
	session := c.session.Load()
	if session == nil {
		var err error
		if session, err = c.newSession(ctx); err != nil {
			return nil, err
		}
		if !c.session.CompareAndSwap(nil, session) {
			return c.Connect(ctx) // share the winner's cached credentials
		}
	}
	if session.credentials == nil {
		return session.api, nil
	}
	if _, err := session.credentials.Retrieve(ctx); err != nil {
		if ctx.Err() != nil {
			return nil, ctx.Err()
		}
		if c.options.Anonymous {
			unsigned := s3.New(session.api.Options(), func(o *s3.Options) { o.Credentials = nil })
			c.session.Store(&s3Session{api: unsigned})
			return unsigned, nil
		}
		c.Forget()
		return nil, errNoCredentials
	}
	return session.api, nil
}

// Forget makes the next request read the configuration again, so mended credentials need no new mount.
func (c *Client) Forget() { c.session.Store(nil) }

func (c *Client) newSession(ctx context.Context) (*s3Session, error) {
	cfg, err := config.LoadDefaultConfig(ctx,
		config.WithRegion(c.place.Region),
		config.WithDefaultRegion(defaultRegion),
		config.WithSharedConfigProfile(c.place.Profile),
		config.WithHTTPClient(c.options.HTTP),
		config.WithLogger(logging.Nop{}),
	)
	if _, missing := errors.AsType[config.SharedConfigProfileNotExistError](err); missing {
		return nil, errNoProfile
	}
	if err != nil {
		return nil, errBadAWSConfig
	}
	return &s3Session{api: s3.NewFromConfig(cfg, c.configure), credentials: cfg.Credentials}, nil
}

func (c *Client) configure(o *s3.Options) {
	o.Retryer = aws.NopRetryer{}
	o.RetryMaxAttempts = 0
	o.HTTPClient = c.options.Wrap(o.HTTPClient)
	o.ContinueHeaderThresholdBytes = -1 // "Expect: 100-continue" costs a round trip for each pack
	if c.place.Endpoint != "" {
		o.BaseEndpoint = &c.place.Endpoint
	}
	// The environment or the profile can name an endpoint too.
	if o.BaseEndpoint != nil {
		o.UsePathStyle = true
		o.RequestChecksumCalculation = aws.RequestChecksumCalculationWhenRequired
		o.ResponseChecksumValidation = aws.ResponseChecksumValidationWhenRequired
		// What is stored is sealed, so hashing it again for the signature buys nothing.
		o.APIOptions = append(o.APIOptions, v4.SwapComputePayloadSHA256ForUnsignedPayloadMiddleware)
	}
}

// Answer returns the reply behind an error of the SDK, or nil if none came, and S3's code for it, if any.
func Answer(err error) (reply *Reply, code string) {
	failed, ok := errors.AsType[*smithyhttp.ResponseError](err)
	if !ok || failed.Response == nil || failed.Response.Response == nil || failed.Response.StatusCode == 0 {
		return nil, ""
	}
	if api, ok := errors.AsType[smithy.APIError](err); ok && errorCodePattern.MatchString(api.ErrorCode()) {
		code = api.ErrorCode()
	}
	return &Reply{failed.Response.StatusCode, failed.Response.Header}, code
}

// Reply is the head of a failed request's reply.
type Reply struct {
	StatusCode int
	Header     http.Header
}
