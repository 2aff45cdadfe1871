package pcre

import (
	"strings"
	"testing"
)

// In most rows, Go's regexp would give another answer to the untranslated pattern, or refuse it.
var matches = []struct {
	pattern, options string
	yes, no          []string
}{
	{`a$`, "", []string{"a", "a\n"}, []string{"a\n\n", "a\nb"}},
	{`(a\Z|b\z)`, "", []string{"a\n", "b"}, []string{"b\n"}},
	{`^$`, "m", []string{"", "\n", "a\n\nb"}, []string{"a\n", "a"}},
	{`^\s*b$`, "m", []string{"a\n b\nc"}, []string{"ab"}},
	{`\s`, "", []string{"\v"}, []string{"\u00a0", "\u0085"}},
	{`\v`, "", []string{"\n", "\u2028"}, []string{" "}},
	{`[\h]`, "", []string{"\u00a0"}, []string{"\n"}},
	{`\w`, "i", []string{"k"}, []string{"\u212a", "ſ", "é"}},
	{`[^\W]`, "i", []string{"k", "S"}, []string{"\u212a"}},
	{`[j-l]é`, "i", []string{"\u212aÉ"}, []string{"ke"}},
	{`[^k]`, "i", []string{"a"}, []string{"K", "\u212a"}},
	{`[[:upper:]]`, "i", []string{"a"}, []string{"é", "ſ"}},
	{"a b + # c\n[ #]\\ ", "x", []string{"abb# "}, []string{"a b  "}},
	{`(a(?i)b|c)d`, "", []string{"aBd", "Cd"}, []string{"Abd", "cD"}},
	{`a.b`, "", []string{"a\rb", "a🥫b"}, []string{"a\nb"}},
	{`a.\N`, "s", []string{"a\nb"}, []string{"a\n\n"}},
	{`^\Q.+\E{2}(?#c)\x41\x{e9}\e\cA\0$`, "", []string{".++Aé\x1b\x01\x00"}, []string{".+.+Aé\x1b\x01\x00"}},
	{`[]a-]{x}`, "", []string{"]{x}", "-{x}"}, []string{"b{x}"}},
	{`^\p{Latin}\P{L}\pN`, "", []string{"é ٣", "\u036311"}, []string{"я 1"}},
	{`A|[Aa]b`, "", []string{"A", "ab"}, []string{"a"}},
}

func TestTranslations(t *testing.T) {
	for _, row := range matches {
		compiled, err := Compile(row.pattern, row.options)
		if err != nil {
			t.Errorf("/%s/%s: %v", row.pattern, row.options, err)
			continue
		}
		for i, subject := range append(row.yes, row.no...) {
			if got := compiled.MatchString(subject); got != (i < len(row.yes)) {
				t.Errorf("/%s/%s on %q: got %v", row.pattern, row.options, subject, got)
			}
		}
	}
}

func TestWhatIsNotTranslated(t *testing.T) {
	for invalid, patterns := range map[bool][]string{
		true: {`(`, `)`, `[a`, `*a`, `a**`, `a\`, `[b-a]`, `[\d-z]`, `a{2,1}`, `a{70000}`, `\u0041`, `\x{d800}`, `[[:nope:]]`, `(?<n>a)(?<n>b)`, "\x00"},
		false: {
			`a(?=b)`, `(?<!a)b`, `(a)\1`, `(?>a)`, `a++`, `(*UCP)\w`, `a$\n`, `(a$)+`, `(?m)^\s*$`, `(?m)\n^`, `(?i)\p{Lu}`, `\p{Nope}`,
			`a{,2}`, `a{1001}`, `\R`, `\S*\h`, `\PL*\PN`, `\p{Latin}*\p{Cyrillic}`, `\X`, `(?R)`, `[:alpha:]`, strings.Repeat("(", 5000), strings.Repeat(`\pL`, 5000), strings.Repeat("a", 20_000),
			strings.Repeat("a{1000}", 500),
		},
	} {
		for _, pattern := range patterns {
			if _, err := Compile(pattern, ""); err == nil || err.Invalid != invalid {
				t.Errorf("%.40s: got %v, want invalid to be %v", pattern, err, invalid)
			}
		}
	}
}
