package fetch

import (
	"strings"
	"testing"
)

func TestASafeNameStaysInItsFolder(t *testing.T) {
	for foreign, want := range map[string]string{
		"/plain name.txt": "plain name.txt", "../../etc/x": "x", `..\..\x.exe`: "x.exe", "..": "", "a/": "", "\x1bé": "_é",
		strings.Repeat("n", 300) + ".zip": strings.Repeat("n", 251) + ".zip",
	} {
		if got := SafeName(foreign); got != want {
			t.Errorf("%q gives %q, want %q", foreign, got, want)
		}
	}
}
