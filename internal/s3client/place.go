package s3client

import (
	"errors"
	"net/url"
	"regexp"
	"strings"
)

// What [Parse] finds wrong. No message quotes the URL: a mistyped one can hold a credential anywhere.
var (
	ErrMalformed  = errors.New("URL is malformed; write s3://BUCKET/PREFIX?endpoint=URL&region=R, with no credentials, and %-escape any %, # or ;")
	ErrCredential = errors.New("URL holds credentials; take them out, and set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY or add profile=NAME")
	ErrBucket     = errors.New("bucket name is missing or invalid; write s3://BUCKET/PREFIX, and name a server with ?endpoint=URL")
	ErrPrefix     = errors.New(`prefix has an empty, "." or ".." part; take it out`)
	ErrParameter  = errors.New("URL has an unknown parameter; only endpoint, region and profile are allowed, and credentials belong in the environment or a profile")
	ErrValue      = errors.New("URL has an empty or repeated parameter; give each once, with a value")
	ErrEndpoint   = errors.New("endpoint is invalid; write endpoint=https://HOST or endpoint=http://HOST:PORT")
	ErrRegion     = errors.New("region is invalid; write one such as region=eu-west-1")
)

var (
	bucketPattern = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]*$`)
	regionPattern = regexp.MustCompile(`^[A-Za-z0-9_-]+$`)

	// A query may hold these two as they are, which keeps an endpoint readable.
	restoreURLPunctuation = strings.NewReplacer("%3A", ":", "%2F", "/")
)

// Place is a prefix in a bucket, and how to reach it.
type Place struct {
	Bucket, Prefix            string
	Endpoint, Region, Profile string
}

// IsURL reports whether a text has the scheme s3.
func IsURL(raw string) bool { return strings.HasPrefix(strings.ToLower(raw), "s3:") }

// String returns the URL in its normal form.
func (p Place) String() string {
	query := url.Values{}
	for key, value := range p.parameters() {
		if *value != "" {
			query.Set(key, *value)
		}
	}
	u := url.URL{Scheme: "s3", Host: p.Bucket, Path: p.Prefix, RawQuery: restoreURLPunctuation.Replace(query.Encode())}
	return u.String()
}

func (p *Place) parameters() map[string]*string {
	return map[string]*string{"endpoint": &p.Endpoint, "region": &p.Region, "profile": &p.Profile}
}

// Parse checks an S3 URL. Its errors never quote it, and are worded to follow "the remote's" or the like.
func Parse(raw string) (Place, error) {
	u, err := url.Parse(raw)
	switch {
	case err != nil || u.Scheme != "s3" || strings.Contains(raw, "#"):
		return Place{}, ErrMalformed
	case u.User != nil:
		return Place{}, ErrCredential
	}
	place := Place{Bucket: u.Host, Prefix: strings.Trim(u.Path, "/")}
	if !bucketPattern.MatchString(place.Bucket) {
		return Place{}, ErrBucket
	}
	for part := range strings.SplitSeq(place.Prefix, "/") {
		if part == "." || part == ".." || part == "" && place.Prefix != "" {
			return Place{}, ErrPrefix
		}
	}
	query, err := url.ParseQuery(u.RawQuery)
	if err != nil {
		return Place{}, ErrMalformed
	}
	for key, values := range query {
		field, known := place.parameters()[key]
		if !known {
			return Place{}, ErrParameter
		}
		if len(values) != 1 || values[0] == "" {
			return Place{}, ErrValue
		}
		*field = values[0]
	}
	if place.Region != "" && !regionPattern.MatchString(place.Region) {
		return Place{}, ErrRegion
	}
	if place.Endpoint != "" {
		place.Endpoint, err = canonicalEndpoint(place.Endpoint)
	}
	return place, err
}

func canonicalEndpoint(raw string) (string, error) {
	if strings.Contains(raw, "@") {
		return "", ErrCredential
	}
	u, err := url.Parse(raw)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" || strings.ContainsAny(raw, "?#") {
		return "", ErrEndpoint
	}
	u.Host = strings.ToLower(u.Host)
	return strings.TrimRight(u.String(), "/"), nil
}
