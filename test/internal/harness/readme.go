package harness

import (
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

var codeBlock = regexp.MustCompile("(?ms)^```(\\w*)\n(.*?)^```$")

// ReadmeCode returns the code blocks of a checkout's README, joined by language.
// A block in a language that no test runs ends the test.
func ReadmeCode(t testing.TB, checkout string) (shell, goCode string) {
	t.Helper()
	code := map[string]*strings.Builder{"sh": {}, "go": {}}
	for _, block := range codeBlock.FindAllSubmatch(Read(t, filepath.Join(checkout, "README.md")), -1) {
		joined := code[string(block[1])]
		if joined == nil {
			t.Fatalf("no test runs this block of the README:\n%s", block[0])
		}
		joined.Write(block[2])
	}
	return code["sh"].String(), code["go"].String()
}
