package fetch

import (
	"fmt"
	"net/http"
	"regexp"
	"strings"
	"time"

	"github.com/larderfs/larder/internal/web"
)

// validators are what a reply says of its version.
type validators struct {
	tag      string
	weak     bool
	modified time.Time
}

func validatorsOf(header http.Header) (v validators) {
	v.tag, v.weak = strings.CutPrefix(header.Get("ETag"), "W/")
	v.tag = strings.Trim(v.tag, `"`)
	if web.Encoding(header) != "" {
		v.tag = strings.TrimSuffix(v.tag, "-"+web.Encoding(header))
	}
	if modified, err := http.ParseTime(header.Get("Last-Modified")); err == nil && modified.Unix() > 0 {
		v.modified = modified
	}
	return v
}

func (v validators) strong() bool { return v.tag != "" && !v.weak }
func (v validators) exact() bool  { return v.strong() || !v.modified.IsZero() }

func (v validators) version() string {
	switch {
	case v.strong():
		return tagVersion(v.tag)
	case !v.modified.IsZero():
		return fmt.Sprintf("%d %+q", v.modified.Unix(), v.tag)
	case v.tag != "":
		return fmt.Sprintf("weak %+q", v.tag)
	}
	return ""
}

func tagVersion(tag string) string { return fmt.Sprintf("%+q", strings.Trim(tag, `"`)) }

// match allows for servers that weaken a tag when they compress.
func (v validators) match(version string) bool {
	return version == v.version() || v.tag != "" && version == tagVersion(v.tag)
}

// young reports whether the file could change again and keep its version. nginx's strong tag is just the date and the size.
func (v validators) young(now time.Time) bool {
	dated := !v.strong() || strings.HasPrefix(v.tag, fmt.Sprintf("%x-", v.modified.Unix()))
	return dated && v.modified.Unix() == now.Unix()
}

var hashPattern = regexp.MustCompile(`^".*[[:xdigit:]]{32}`)

func isHash(version string) bool { return hashPattern.MatchString(version) }
