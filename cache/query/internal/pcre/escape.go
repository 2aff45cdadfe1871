package pcre

import (
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// escape translates what follows a backslash outside a class.
func (t *translator) escape() piece {
	switch {
	case t.take("A"), t.take("G"):
		return piece{text: `\A`, fixed: true}
	case t.take("z"):
		return piece{text: `\z`, fixed: true}
	case t.take("Z"):
		return subjectEnd
	case t.take("b"):
		return piece{text: `\b`, fixed: true}
	case t.take("B"):
		return piece{text: `\B`, fixed: true}
	case t.take("K"): // it only moves the start of the match
		return piece{fixed: true}
	case !strings.HasPrefix(t.rest, "N{") && t.take("N"):
		return piece{text: `.`, consumes: true}
	}
	before := t.rest
	if s, ok := t.setEscape(); ok {
		if t.err == nil {
			t.noteSet(before[:len(before)-len(t.rest)])
		}
		return t.spell(s)
	}
	return t.literal(t.runeEscape())
}

// noteSet declines the pairs of sets that PCRE2 wrongly takes for disjoint: it does not go back into a repeat of one for the other.
func (t *translator) noteSet(name string) {
	if slices.Contains(t.sets, name) {
		return
	}
	for _, other := range t.sets {
		pair := min(name, other) + max(name, other)
		if pair == "Sh" || pair == "Sv" || isNegatedProperty(name) && isNegatedProperty(other) || isScript(name) && isScript(other) {
			t.decline(`both \` + other + ` and \` + name)
		}
	}
	t.sets = append(t.sets, name)
}

func isNegatedProperty(name string) bool {
	return strings.HasPrefix(name, "P") || strings.Contains(name, "^")
}

func isScript(name string) bool {
	_, inBraces, _ := strings.Cut(name, "{")
	_, ok := scriptExtensions[strings.Trim(inBraces, "^}")]
	return ok
}

var (
	hexadecimal = regexp.MustCompile(`^x(?:\{([[:xdigit:]]{1,8})\}|([[:xdigit:]]{1,2}))`)
	octal       = regexp.MustCompile(`^(?:o\{([0-7]{1,8})\}|(0[0-7]{0,2}))`)
	control     = regexp.MustCompile(`^c([ -~])`)
	property    = regexp.MustCompile(`^([pP])(?:\{(\^?)([\w&]+)\}|([A-Z]))`)
	posixClass  = regexp.MustCompile(`^\[:(\^?)([a-z]+):\]`)
	// posixLike is what PCRE2 may take for a POSIX name or collating element, after a [.
	posixLike = regexp.MustCompile(`^[:.=](?:[^\]]|\\\])*[:.=]\]`)
)

// runeEscape reads an escape that stands for one character.
func (t *translator) runeEscape() rune {
	if digits := t.match(hexadecimal); digits != nil {
		return t.codePoint(digits[1]+digits[2], 16)
	}
	if digits := t.match(octal); digits != nil {
		return t.codePoint(digits[1]+digits[2], 8)
	}
	if letter := t.match(control); letter != nil {
		return unicode.ToUpper(rune(letter[1][0])) ^ 0x40
	}
	if t.rest == "" {
		t.invalid(`it ends with a \`)
	}
	r := t.next()
	switch i := strings.IndexRune("aefnrt", r); {
	case i >= 0:
		return rune("\a\x1b\f\n\r\t"[i])
	case r >= utf8.RuneSelf || !unicode.IsLetter(r) && !unicode.IsDigit(r):
		return r
	case strings.ContainsRune("123456789gk", r):
		t.decline("a back-reference")
	case strings.ContainsRune("ijlmquyFIJLMOTUY", r):
		t.invalid(`\` + string(r) + " is not an escape of PCRE2")
	default:
		t.decline(`this use of \` + string(r))
	}
	return 0
}

func (t *translator) codePoint(digits string, base int) rune {
	n, err := strconv.ParseInt(digits, base, 32)
	if err != nil || !utf8.ValidRune(rune(n)) {
		t.invalid("an escape is not a Unicode character")
		return 0
	}
	return rune(n)
}

// setEscape reads an escape that stands for many characters. The i option does not widen these.
func (t *translator) setEscape() (set, bool) {
	if p := t.match(property); p != nil {
		name := p[3] + p[4]
		s, ok := propertySet(name)
		if !ok || t.caseless && (name == "Lu" || name == "Ll" || name == "Lt") { // versions of PCRE2 differ on those
			t.decline(`this use of \p{` + name + "}")
		}
		return s.negatedIf((p[1] == "P") != (p[2] == "^")), true
	}
	if t.rest != "" {
		if s, ok := escapeSets[t.rest[0]|0x20]; ok {
			return s.negatedIf(unicode.IsUpper(t.next())), true
		}
	}
	return nil, false
}

// class reads what follows a [.
func (t *translator) class() set {
	if posixLike.MatchString(t.rest) {
		t.decline("a POSIX name outside a class")
	}
	negated := t.take("^")
	var literals, named set
	for first := true; first || !t.take("]"); first = false {
		if t.rest == "" {
			t.invalid("a [ has no ]")
			return nil
		}
		low, s := t.member()
		high := low
		if !strings.HasPrefix(t.rest, "-]") && t.take("-") {
			var other set
			if high, other = t.member(); s != nil || other != nil || high < low {
				t.invalid("a range in a class is out of order, or has a class at one end")
			}
		}
		if s != nil {
			named = append(named, s...)
			t.weigh(len(s) / spansPerWeight)
		} else {
			literals = append(literals, span{low, high})
		}
	}
	if t.caseless {
		literals = literals.folded()
	}
	return append(literals, named...).merged().negatedIf(negated)
}

// member reads a character or a set in a class.
func (t *translator) member() (rune, set) {
	if name := t.match(posixClass); name != nil {
		if t.caseless && (name[2] == "upper" || name[2] == "lower") {
			name[2] = "alpha"
		}
		s, ok := posixSets[name[2]]
		if !ok {
			t.invalid("[:" + name[2] + ":] is not a POSIX class")
		}
		return 0, s.negatedIf(name[1] == "^")
	}
	switch r := t.next(); {
	case r == '[' && posixLike.MatchString(t.rest):
		t.decline("a POSIX collating element")
	case r != '\\':
		return r, nil
	case t.take("b"):
		return '\b', nil
	}
	if s, ok := t.setEscape(); ok {
		return 0, s
	}
	return t.runeEscape(), nil
}
