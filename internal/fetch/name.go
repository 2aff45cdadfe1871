package fetch

import (
	"cmp"
	"mime"
	"net/http"
	"net/url"
	"path"
	"strings"
	"unicode"
)

const (
	maxNameBytes      = 255
	maxExtensionBytes = 16
)

// suggestedName prefers the server's own suggestion, then the URL that the user gave, then where it led.
func suggestedName(asked *url.URL, reply *http.Response) string {
	_, parameters, _ := mime.ParseMediaType(reply.Header.Get("Content-Disposition")) // a malformed one suggests nothing
	// A server's suggestion never makes a hidden file, such as .profile.
	fromServer := func(name string) string { return strings.TrimLeft(SafeName(name), ". ") }
	return cmp.Or(fromServer(parameters["filename"]), SafeName(asked.Path), fromServer(reply.Request.URL.Path))
}

// SafeName returns the last part of a foreign path as a file name that stays in its folder and
// is safe to print. It is empty if there is none.
func SafeName(foreign string) string {
	name := foreign[strings.LastIndexAny(foreign, `/\`)+1:]
	name = strings.TrimSpace(strings.Map(func(r rune) rune {
		if unicode.IsControl(r) || unicode.Is(unicode.Bidi_Control, r) {
			return '_'
		}
		return r
	}, strings.ToValidUTF8(name, "_")))
	if len(name) > maxNameBytes {
		extension := path.Ext(name)
		if len(extension) > maxExtensionBytes {
			extension = ""
		}
		name = strings.ToValidUTF8(name[:maxNameBytes-len(extension)], "") + extension
	}
	if !isName(name) {
		return ""
	}
	return name
}

func isName(name string) bool {
	return name != "" && name != "." && name != ".." && len(name) <= maxNameBytes && !strings.ContainsAny(name, "/\x00")
}
