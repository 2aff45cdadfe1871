package fetch

import (
	"path"
	"strings"
	"unicode"
)

const (
	maxNameBytes      = 255
	maxExtensionBytes = 16
)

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
