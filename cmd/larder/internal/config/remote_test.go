package config

import (
	"strings"
	"testing"
)

func TestRemoteFolderIsRelativeToTheFile(t *testing.T) {
	t.Setenv("HOME", "/home/me")
	dir := t.TempDir()
	for text, want := range map[string]string{"nas": dir + "/nas", "./a:b": dir + "/a:b", "~/nas": "/home/me/nas", "s3://bucket/p/": "s3://bucket/p"} {
		if got, err := load(t, dir, `remote = "`+text+`"`); err != nil || got.Remote != want {
			t.Errorf("%q: got %q, %v; want %q", text, got.Remote, err, want)
		}
	}
}

func TestBadRemoteIsNotQuoted(t *testing.T) {
	for _, url := range []string{"s3://me:hunter2@bucket/p", "s3://bucket/p?secret=hunter2", "me:hunter2@host/p"} {
		_, fromFile := load(t, t.TempDir(), `remote = "`+url+`"`)
		_, fromFlag := load(t, t.TempDir(), "", "--remote", url)
		for _, err := range []error{fromFile, fromFlag} {
			if err == nil || strings.Contains(err.Error(), "hunter2") {
				t.Errorf("%q: got %v", url, err)
			}
		}
	}
}

func TestUploadLimit(t *testing.T) {
	for text, want := range map[string]int64{"5M": 5_000_000, "1.5MB/s": 1_500_000, "500 KiB/s": 500 << 10, "0": 0} {
		if got, err := load(t, t.TempDir(), `upload-limit = "`+text+`"`); err != nil || got.UploadLimit != want {
			t.Errorf("%q: got %d, %v; want %d", text, got.UploadLimit, err, want)
		}
	}
	for _, text := range []string{"", "5", "0.5", "-1M", "5M/h", "fast"} {
		if _, err := load(t, t.TempDir(), `upload-limit = "`+text+`"`); err == nil {
			t.Errorf("%q was accepted", text)
		}
	}
}
