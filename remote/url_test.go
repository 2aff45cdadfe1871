package remote

import (
	"errors"
	"strings"
	"testing"

	"github.com/larderfs/larder/internal/s3client"
)

var canonicalForms = map[string]string{
	"/mnt//nas/./x/":    "/mnt/nas/x",
	"/mnt/a?b#c%20":     "/mnt/a?b#c%20",
	"file:///mnt/a%20b": "/mnt/a b",
	"s3://b/":           "s3://b",
	"S3://b/p/q%20r/":   "s3://b/p/q%20r",
	"s3://b?region=r&profile=p&endpoint=HTTP%3A%2F%2FHost:9000/": "s3://b?endpoint=http://host:9000&profile=p&region=r",
}

func TestCanonicalForms(t *testing.T) {
	for url, want := range canonicalForms {
		if got, err := Canonical(url); got != want || err != nil {
			t.Errorf("Canonical(%q) = %q, %v; want %q", url, got, err, want)
		}
	}
}

func TestBadURLsAreRefusedUnquoted(t *testing.T) {
	for url, want := range map[string]error{
		"":                                    errURLForm,
		"https://me:hunter2@host/":            errURLForm,
		"nas/hunter2":                         errURLRelative,
		"file://host/hunter2":                 errURLFile,
		"s3://me:hunter2@b/p":                 s3client.ErrCredential,
		"s3://me:hunter2/x@b/p":               s3client.ErrMalformed,
		"s3://me:1/hunter2@b/p":               s3client.ErrBucket,
		"s3:///p":                             s3client.ErrBucket,
		"s3://b/p/../q":                       s3client.ErrPrefix,
		"s3://b/p#hunter2":                    s3client.ErrMalformed,
		"s3://b?hunter2=hunter2":              s3client.ErrParameter,
		"s3://b?region=a&region=b":            s3client.ErrValue,
		"s3://b?region=a/b":                   s3client.ErrRegion,
		"s3://b?endpoint=host:9000":           s3client.ErrEndpoint,
		"s3://b?endpoint=http://h?k=hunter2":  s3client.ErrEndpoint,
		"s3://b?endpoint=http://me:hunter2@h": s3client.ErrCredential,
	} {
		if _, err := Canonical(url); !errors.Is(err, want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("Canonical(%q): %v; want: %v", url, err, want)
		}
	}
}

func FuzzCanonicalIsStable(f *testing.F) {
	for url := range canonicalForms {
		f.Add(url)
	}
	f.Fuzz(func(t *testing.T, url string) {
		first, err := Canonical(url)
		if err != nil {
			return
		}
		if second, err := Canonical(first); second != first {
			t.Errorf("%q became %q, then %q, %v", url, first, second, err)
		}
	})
}
