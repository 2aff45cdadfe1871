package remote

import (
	"context"
	"errors"
	"fmt"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/smithy-go/logging"
)

const defaultRegion = "us-east-1"

// These replace the SDK's texts, which can quote a credentials file or a credential process's output.
var (
	errNoCredentials = fmt.Errorf("%w: no AWS credentials could be loaded; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or check the profile and its login", ErrDenied)
	errNoProfile     = fmt.Errorf("%w: the AWS profile does not exist; check profile= in the URL, AWS_PROFILE and ~/.aws/config", ErrDenied)
	errBadAWSConfig  = fmt.Errorf("%w: the AWS configuration is invalid; check the AWS_ variables and the files in ~/.aws", ErrDenied)
)

// s3Session is the SDK's client, as configured by the environment and the profile.
type s3Session struct {
	api         *s3.Client
	credentials aws.CredentialsProvider
}

// connect returns a client that has credentials. It sends nothing to the bucket.
func (b *bucket) connect(ctx context.Context) (*s3.Client, error) {
	session := b.session.Load()
	if session == nil {
		var err error
		if session, err = b.newSession(ctx); err != nil {
			return nil, err
		}
		if !b.session.CompareAndSwap(nil, session) {
			return b.connect(ctx) // share the winner's cached credentials
		}
	}
	if _, err := session.credentials.Retrieve(ctx); err != nil {
		if ctx.Err() != nil {
			return nil, ctx.Err()
		}
		b.forgetSession()
		return nil, errNoCredentials
	}
	return session.api, nil
}

// forgetSession makes the next request read the configuration again, so mended credentials need no new mount.
func (b *bucket) forgetSession() { b.session.Store(nil) }

func (b *bucket) newSession(ctx context.Context) (*s3Session, error) {
	cfg, err := config.LoadDefaultConfig(ctx,
		config.WithRegion(b.place.region),
		config.WithDefaultRegion(defaultRegion),
		config.WithSharedConfigProfile(b.place.profile),
		config.WithHTTPClient(b.httpClient),
		config.WithLogger(logging.Nop{}),
	)
	if _, missing := errors.AsType[config.SharedConfigProfileNotExistError](err); missing {
		return nil, errNoProfile
	}
	if err != nil {
		return nil, errBadAWSConfig
	}
	return &s3Session{api: s3.NewFromConfig(cfg, b.configure), credentials: cfg.Credentials}, nil
}

func (b *bucket) configure(o *s3.Options) {
	o.Retryer = aws.NopRetryer{}
	o.RetryMaxAttempts = 0
	o.HTTPClient = meteredClient{o.HTTPClient}
	o.ContinueHeaderThresholdBytes = -1 // "Expect: 100-continue" costs a round trip for each pack
	if b.place.endpoint != "" {
		o.BaseEndpoint = &b.place.endpoint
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
