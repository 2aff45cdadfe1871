package remote

import (
	"errors"
	"fmt"
	"net/url"
	"path/filepath"
	"strings"

	"github.com/larderfs/larder/internal/s3client"
)

// No message here quotes the URL: a mistyped one can hold a credential anywhere.
var (
	errURLForm     = errors.New("the remote is neither a folder nor S3; give an absolute path, or s3://BUCKET/PREFIX?endpoint=URL&region=R")
	errURLRelative = errors.New("the remote's folder is not an absolute path; start it with / or file:///")
	errURLFile     = errors.New("a file URL takes no host and no parameters; write file:///PATH, or just the path")
)

// location is a parsed URL: a folder, or else a place in a bucket.
type location struct {
	folder string
	bucket s3client.Place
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
	return l.bucket.String()
}

func parseLocation(raw string) (location, error) {
	if filepath.IsAbs(raw) {
		return folderLocation(raw)
	}
	if s3client.IsURL(raw) {
		place, err := s3client.Parse(raw)
		if err != nil {
			return location{}, fmt.Errorf("the remote's %w", err)
		}
		return location{bucket: place}, nil
	}
	scheme, _, hasScheme := strings.Cut(strings.ToLower(raw), ":")
	if !hasScheme && raw != "" {
		return location{}, errURLRelative
	}
	if scheme != "file" {
		return location{}, errURLForm
	}
	u, err := url.Parse(raw)
	if err != nil || strings.Contains(raw, "#") || u.User != nil || u.Host != "" || u.RawQuery != "" {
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
