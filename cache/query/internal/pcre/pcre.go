// Package pcre translates MongoDB's patterns, which are PCRE2 in UTF mode, to Go's, where both
// match exactly the same strings. Only whether a string matches is kept, not where.
package pcre

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"unicode/utf8"
)

const (
	maxLength  = 16384 // bytes; versions of MongoDB differ on longer patterns
	maxNesting = 100
	maxWeight  = 50_000
	maxRepeat  = 65535
)

// An Error says why a pattern was not translated.
type Error struct {
	Invalid bool // MongoDB refuses it too. Otherwise only MongoDB can tell what it matches.
	Cause   string
}

func (e *Error) Error() string { return e.Cause }

// A Pattern is a translated pattern.
type Pattern struct {
	*regexp.Regexp
	Weight int // roughly its instructions, with repeats written out
}

// Compile translates a pattern with MongoDB's options.
func Compile(pattern, options string) (Pattern, *Error) {
	t := translator{rest: strings.TrimPrefix(pattern, "(*UTF)"), names: map[string]bool{}}
	for _, option := range options {
		if option != 'u' && !t.set(option, true) {
			t.invalid(fmt.Sprintf("%q is not an option; those are i, m, s, u and x", option))
		}
	}
	if strings.Contains(pattern, "\x00") {
		t.invalid("a pattern cannot hold a NUL character")
	} else if len(pattern) > maxLength {
		t.decline("over 16 KiB of text")
	}
	whole := t.alternatives()
	if t.rest != "" {
		t.invalid("a ) has no (")
	} else if whole.needsNext {
		t.decline(lineStartAlone)
	}
	if t.err != nil {
		return Pattern{Weight: t.weight}, t.err
	}
	compiled, err := regexp.Compile(whole.text)
	if err != nil {
		return Pattern{Weight: t.weight}, &Error{Cause: tooLarge}
	}
	return Pattern{compiled, t.weight}, nil
}

// A piece is part of a translation, and what must hold around it for it to be exact.
type piece struct {
	text     string
	consumes bool // it never matches the empty string
	fixed    bool // it takes no quantifier
	// needsEnd: PCRE2's $ also matches before a final newline. Matching that newline is the same if nothing follows.
	needsEnd bool
	// needsNext: unlike PCRE2's, Go's multi-line ^ matches after a final newline. That is harmless if a character must follow.
	needsNext bool
}

const (
	tooLarge       = "too many repeats or classes"
	endInside      = "a $ that is not at the end"
	lineStartAlone = "a multi-line ^ that no character has to follow"
)

type flags struct{ caseless, multiline, dotAll, extended bool }

func (f *flags) set(letter rune, on bool) bool {
	switch letter {
	case 'i':
		f.caseless = on
	case 'm':
		f.multiline = on
	case 's':
		f.dotAll = on
	case 'x':
		f.extended = on
	default:
		return false
	}
	return true
}

// A translator sees no more input after its first error.
type translator struct {
	flags
	rest    string
	quoting bool // between \Q and \E
	depth   int
	weight  int
	names   map[string]bool
	sets    []string // the escapes for sets outside classes, without their backslash
	err     *Error
}

func (t *translator) stop(err *Error) {
	if t.err == nil {
		t.err = err
	}
	t.rest = ""
}

func (t *translator) invalid(cause string) { t.stop(&Error{Invalid: true, Cause: cause}) }

func (t *translator) decline(feature string) { t.stop(&Error{Cause: feature}) }

func (t *translator) take(prefix string) (ok bool) {
	t.rest, ok = strings.CutPrefix(t.rest, prefix)
	return ok
}

func (t *translator) next() rune {
	r, width := utf8.DecodeRuneInString(t.rest)
	t.rest = t.rest[width:]
	return r
}

// match takes what an anchored pattern matches, and returns its groups.
func (t *translator) match(pattern *regexp.Regexp) []string {
	groups := pattern.FindStringSubmatch(t.rest)
	if groups != nil {
		t.rest = t.rest[len(groups[0]):]
	}
	return groups
}

// skip passes what stands for nothing.
func (t *translator) skip() {
	for t.rest != "" {
		r, _ := utf8.DecodeRuneInString(t.rest)
		switch {
		case t.take(`\E`):
			t.quoting = false
		case t.quoting:
			return
		case t.take(`\Q`):
			t.quoting = true
		case t.take("(?#"):
			var closed bool
			if _, t.rest, closed = strings.Cut(t.rest, ")"); !closed {
				t.invalid("a comment has no )")
			}
		case t.extended && r == '#':
			_, t.rest, _ = strings.Cut(t.rest, "\n")
		case t.extended && strings.ContainsRune(" \t\n\v\f\r\u0085\u200e\u200f\u2028\u2029", r):
			t.next()
		default:
			return
		}
	}
}

func (t *translator) alternatives() piece {
	all := piece{consumes: true}
	var texts []string
	for more := true; more; more = t.take("|") {
		one := t.sequence()
		texts = append(texts, one.text)
		all.consumes = all.consumes && one.consumes
		all.needsEnd, all.needsNext = all.needsEnd || one.needsEnd, all.needsNext || one.needsNext
	}
	all.text = strings.Join(texts, "|")
	return all
}

func (t *translator) sequence() (all piece) {
	var text strings.Builder
	for t.skip(); t.rest != "" && (t.quoting || t.rest[0] != '|' && t.rest[0] != ')'); t.skip() {
		one := t.quantified()
		if all.needsEnd && one.text != "" {
			t.decline(endInside)
		}
		text.WriteString(one.text)
		all.consumes, all.needsEnd = all.consumes || one.consumes, all.needsEnd || one.needsEnd
		all.needsNext = all.needsNext && !one.consumes || one.needsNext
	}
	all.text = text.String()
	return all
}

var (
	quantifier = regexp.MustCompile(`^(?:[*+?]|\{(\d+)(,?)(\d*)\})`)
	// looseBraces are a quantifier in PCRE2 from 10.43, and text before.
	looseBraces = regexp.MustCompile(`^\{[ \t,]*\d[\d \t,]*\}`)
)

func (t *translator) quantified() piece {
	before := t.weight
	t.weigh(1)
	p := t.atom()
	if t.skip(); t.quoting || p.fixed {
		return p
	}
	q := t.match(quantifier)
	if q == nil {
		return p
	}
	repeat, optional := q[0], q[0] != "+"
	if q[1] != "" {
		least, _ := strconv.Atoi(q[1]) // too many digits give the greatest int
		most, _ := strconv.Atoi(q[3])
		if max(least, most) > maxRepeat || q[3] != "" && most < least {
			t.invalid("the numbers in " + q[0] + " are too large or out of order")
		}
		if repeat, optional = "{"+strconv.Itoa(least)+q[2], least == 0; q[3] != "" {
			repeat += strconv.Itoa(most)
		}
		repeat += "}"
		t.weigh((t.weight - before) * min(max(least, most), maxRepeat))
	}
	if t.skip(); !t.quoting && !t.take("?") && t.take("+") {
		t.decline("a possessive quantifier")
	}
	if p.needsEnd && repeat != "?" {
		t.decline(endInside)
	}
	p.text, p.consumes = "(?:"+p.text+")"+repeat, p.consumes && !optional
	return p
}

func (t *translator) atom() piece {
	if t.quoting {
		return t.literal(t.next())
	}
	if strings.IndexByte("*+?{", t.rest[0]) >= 0 {
		if quantifier.MatchString(t.rest) {
			t.invalid("a quantifier has nothing to repeat")
		} else if looseBraces.MatchString(t.rest) {
			t.decline("braces that versions of PCRE2 read differently")
		}
	}
	switch r := t.next(); {
	case r == '(':
		return t.group()
	case r == '[':
		return t.spell(t.class())
	case r == '\\':
		return t.escape()
	case r == '.' && t.dotAll:
		return piece{text: `(?s:.)`, consumes: true}
	case r == '.':
		return piece{text: `.`, consumes: true}
	case r == '^' && t.multiline && t.rest == "$":
		t.next()
		return piece{text: `(?:\A\z|(?m:^)\n)`, fixed: true, needsEnd: true}
	case r == '^' && t.multiline:
		return piece{text: `(?m:^)`, fixed: true, needsNext: true}
	case r == '^':
		return piece{text: `\A`, fixed: true}
	case r == '$' && t.multiline:
		return piece{text: `(?m:$)`, fixed: true}
	case r == '$':
		return subjectEnd
	default:
		return t.literal(r)
	}
}

var subjectEnd = piece{text: `\n?\z`, fixed: true, needsEnd: true}

func (t *translator) literal(r rune) piece {
	if t.caseless {
		return piece{text: set{{r, r}}.folded().text(), consumes: true}
	}
	return piece{text: regexp.QuoteMeta(string(r)), consumes: true}
}

func (t *translator) spell(s set) piece {
	t.weigh(len(s) / spansPerWeight)
	return piece{text: s.text(), consumes: true}
}

const spansPerWeight = 4

func (t *translator) weigh(more int) {
	if t.weight += more; t.weight > maxWeight {
		t.decline(tooLarge)
	}
}
