package remote

import (
	"errors"
	"net/url"
	"path/filepath"
	"regexp"
	"strings"
)

// No message here quotes the URL: a mistyped one can hold a credential anywhere.
var (
	errURLForm       = errors.New("the remote is neither a folder nor S3; give an absolute path, or s3://BUCKET/PREFIX?endpoint=URL&region=R")
	errURLRelative   = errors.New("the remote's folder is not an absolute path; start it with / or file:///")
	errURLFile       = errors.New("a file URL takes no host and no parameters; write file:///PATH, or just the path")
	errURLMalformed  = errors.New("the remote's URL is malformed; write s3://BUCKET/PREFIX?endpoint=URL&region=R, with no credentials, and %-escape any %, # or ;")
	errURLCredential = errors.New("the remote's URL holds credentials; take them out, and set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY or add profile=NAME")
	errURLBucket     = errors.New("the remote's bucket name is missing or invalid; write s3://BUCKET/PREFIX, and name a server with ?endpoint=URL")
	errURLPrefix     = errors.New(`the remote's prefix has an empty, "." or ".." part; take it out`)
	errURLParameter  = errors.New("the remote's URL has an unknown parameter; only endpoint, region and profile are allowed, and credentials belong in the environment or a profile")
	errURLValue      = errors.New("a parameter of the remote's URL is empty or repeated; give each once, with a value")
	errURLEndpoint   = errors.New("the remote's endpoint is invalid; write endpoint=https://HOST or endpoint=http://HOST:PORT")
	errURLRegion     = errors.New("the remote's region is invalid; write one such as region=eu-west-1")
)

var (
	bucketPattern = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]*$`)
	regionPattern = regexp.MustCompile(`^[A-Za-z0-9_-]+$`)

	// A query may hold these two as they are, which keeps an endpoint readable.
	restoreURLPunctuation = strings.NewReplacer("%3A", ":", "%2F", "/")
)

// location is a parsed URL: a folder, or else a place in a bucket.
type location struct {
	folder string

	bucket, prefix            string
	endpoint, region, profile string
}

// Canonical checks a remote's URL and returns its normal form. It takes an
// absolute path, file:///PATH, or s3://BUCKET/PREFIX with the optional
// parameters endpoint, region and profile. Its errors never quote the URL.
func Canonical(url string) (string, error) {
	place, err := parseLocation(url)
	if err != nil {
		return "", err
	}
	return place.String(), nil
}

func (l location) String() string {
	if l.folder != "" {
		return l.folder
	}
	query := url.Values{}
	for key, value := range l.parameters() {
		if *value != "" {
			query.Set(key, *value)
		}
	}
	u := url.URL{Scheme: "s3", Host: l.bucket, Path: l.prefix, RawQuery: restoreURLPunctuation.Replace(query.Encode())}
	return u.String()
}

func (l *location) parameters() map[string]*string {
	return map[string]*string{"endpoint": &l.endpoint, "region": &l.region, "profile": &l.profile}
}

func parseLocation(raw string) (location, error) {
	if filepath.IsAbs(raw) {
		return folderLocation(raw)
	}
	scheme, _, hasScheme := strings.Cut(strings.ToLower(raw), ":")
	if !hasScheme && raw != "" {
		return location{}, errURLRelative
	}
	if scheme != "s3" && scheme != "file" {
		return location{}, errURLForm
	}
	u, err := url.Parse(raw)
	switch {
	case err != nil || strings.Contains(raw, "#"):
		return location{}, errURLMalformed
	case u.User != nil:
		return location{}, errURLCredential
	case scheme == "s3":
		return bucketLocation(u)
	case u.Host != "" || u.RawQuery != "":
		return location{}, errURLFile
	}
	return folderLocation(u.Path)
}

func folderLocation(path string) (location, error) {
	if !filepath.IsAbs(path) {
		return location{}, errURLRelative
	}
	if strings.ContainsRune(path, 0) {
		return location{}, errURLForm
	}
	return location{folder: filepath.Clean(path)}, nil
}

func bucketLocation(u *url.URL) (location, error) {
	place := location{bucket: u.Host, prefix: strings.Trim(u.Path, "/")}
	if !bucketPattern.MatchString(place.bucket) {
		return location{}, errURLBucket
	}
	for part := range strings.SplitSeq(place.prefix, "/") {
		if part == "." || part == ".." || part == "" && place.prefix != "" {
			return location{}, errURLPrefix
		}
	}
	query, err := url.ParseQuery(u.RawQuery)
	if err != nil {
		return location{}, errURLMalformed
	}
	for key, values := range query {
		field, known := place.parameters()[key]
		if !known {
			return location{}, errURLParameter
		}
		if len(values) != 1 || values[0] == "" {
			return location{}, errURLValue
		}
		*field = values[0]
	}
	if place.region != "" && !regionPattern.MatchString(place.region) {
		return location{}, errURLRegion
	}
	if place.endpoint != "" {
		place.endpoint, err = canonicalEndpoint(place.endpoint)
	}
	return place, err
}

func canonicalEndpoint(raw string) (string, error) {
	if strings.Contains(raw, "@") {
		return "", errURLCredential
	}
	u, err := url.Parse(raw)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" || strings.ContainsAny(raw, "?#") {
		return "", errURLEndpoint
	}
	u.Host = strings.ToLower(u.Host)
	return strings.TrimRight(u.String(), "/"), nil
}
