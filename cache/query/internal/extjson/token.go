package extjson

import (
	"bytes"
	"encoding/binary"
	"math"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	"go.mongodb.org/mongo-driver/v2/bson"

	"github.com/larderfs/larder/cache/query/internal/value"
)

func isDigit(c byte) bool { return '0' <= c && c <= '9' }

func isLetter(c byte) bool { return 'a' <= c|0x20 && c|0x20 <= 'z' }

func (p *parser) peekRune() (r rune, width int) {
	if !utf8.FullRune(p.text[p.at:]) {
		p.peek(utf8.UTFMax)
	}
	return utf8.DecodeRune(p.text[p.at:])
}

// skipSpace also skips comments, and the invisible characters that come with pasted text.
func (p *parser) skipSpace() {
	for {
		switch c := p.peek(0); {
		case c > '/' && c < utf8.RuneSelf || c == '"' || c == ',':
			return
		case c == ' ' || '\t' <= c && c <= '\r':
			p.at++
		case c == '#' || c == '/' && p.peek(1) == '/':
			for p.peek(0) != '\n' && p.at < len(p.text) {
				p.at++
			}
		case c == '/' && p.peek(1) == '*':
			length := bytes.Index(p.text[p.at+2:], []byte("*/"))
			if length < 0 {
				p.peek(len(p.text))
				p.fail(p.at, "this comment is not closed")
				return
			}
			p.at += length + 4
		default:
			r, width := p.peekRune()
			if !unicode.IsSpace(r) && r != '\ufeff' && r != '\u200b' {
				return
			}
			p.at += width
		}
	}
}

// word reads a bare name.
func (p *parser) word() []byte {
	start := p.at
	for {
		r, width := p.peekRune()
		if !unicode.IsLetter(r) && !unicode.IsDigit(r) && !unicode.IsMark(r) && r != '_' && r != '$' && r != '.' {
			return p.text[start:p.at]
		}
		p.at += width
	}
}

// quoted appends the content of a string.
func (p *parser) quoted() {
	start, quote := p.at, p.text[p.at]
	for p.at++; p.cause == ""; {
		text, end := p.text, p.at
		for end < len(text) && plain[text[end]] && text[end] != quote {
			end++
		}
		p.out, p.at = append(p.out, text[p.at:end]...), end
		switch c := p.peek(0); {
		case c == quote:
			p.at++
			return
		case c == '\\':
			p.escape()
		case c == '\n' || p.at == len(text):
			p.fail(start, "this string is not closed on its line")
		default:
			p.copyRune()
		}
	}
}

func (p *parser) copyRune() {
	r, width := p.peekRune()
	if r == 0 || r == utf8.RuneError && width <= 1 {
		p.fail(p.at, notText)
		return
	}
	p.out = append(p.out, p.text[p.at:p.at+width]...)
	p.at += width
}

func (p *parser) escape() {
	c := p.peek(1)
	switch i := strings.IndexByte(`"'\/bfnrtv0`, c); {
	case i >= 0 && (c != '0' || !isDigit(p.peek(2))):
		p.out = append(p.out, "\"'\\/\b\f\n\r\t\v\x00"[i])
		p.at += 2
	case c == 'x':
		p.out = utf8.AppendRune(p.out, p.hexEscape(2))
	case c == 'u':
		r := p.hexEscape(4)
		if before := p.at; utf16.IsSurrogate(r) && p.peek(0) == '\\' && p.peek(1) == 'u' {
			if r = utf16.DecodeRune(r, p.hexEscape(4)); r == utf8.RuneError && p.cause == "" {
				p.at = before
			}
		}
		p.out = utf8.AppendRune(p.out, r)
	default:
		// The shell would drop the backslash, and so change a pattern such as "\d" unnoticed.
		p.fail(p.at, `unknown escape in a string; write \\ for a backslash`)
	}
}

func (p *parser) hexEscape(digits int) rune {
	if p.peek(1+digits) != 0 {
		if n, err := strconv.ParseUint(string(p.text[p.at+2:p.at+2+digits]), 16, 16); err == nil {
			p.at += 2 + digits
			return rune(n)
		}
	}
	p.fail(p.at, "this escape needs %d hexadecimal digits", digits)
	return 0
}

func endString(dst []byte, start int) []byte {
	dst = append(dst, 0)
	binary.LittleEndian.PutUint32(dst[start:], uint32(len(dst)-start-4))
	return dst
}

func appendText(dst, text []byte) []byte {
	return endString(append(value.Begin(dst), text...), len(dst))
}

func (p *parser) number() bson.Type {
	start, integer := p.at, true
	for p.at++; ; p.at++ {
		if c := p.peek(0); !isDigit(c) {
			if c != '.' && c != '-' && c != '+' && !isLetter(c) {
				break
			}
			integer = false
		}
	}
	text := p.text[start:p.at]
	digits := bytes.TrimLeft(text, "+-")
	hexadecimal := bytes.HasPrefix(digits, []byte("0x"))
	if len(digits) > 1 && digits[0] == '0' && isDigit(digits[1]) {
		p.fail(start, "a number cannot start with 0; put quotes around it if it is text")
	}
	if hexadecimal || integer && text[0] != '.' {
		if n, err := strconv.ParseInt(string(text), 0, 64); err == nil && n == int64(int32(n)) {
			p.out = binary.LittleEndian.AppendUint32(p.out, uint32(n))
			return bson.TypeInt32
		} else if err == nil {
			p.out = binary.LittleEndian.AppendUint64(p.out, uint64(n))
			return bson.TypeInt64
		}
	}
	f, err := strconv.ParseFloat(string(text), 64)
	if err != nil {
		p.fail(start, "%.40q is not a number that BSON can hold", text)
	}
	p.out = appendFloat(p.out, f)
	return bson.TypeDouble
}

func appendFloat(dst []byte, f float64) []byte {
	return binary.LittleEndian.AppendUint64(dst, math.Float64bits(f))
}

func (p *parser) regexLiteral() bson.Type {
	start, inClass := p.at, false
	for p.at++; p.cause == "" && (inClass || !p.take('/')); {
		switch c := p.peek(0); {
		case c == '\n' || p.at == len(p.text):
			p.fail(start, "this pattern is not closed on its line")
		case c == '\\' && p.peek(1) == '/':
			p.at++
		case c == '\\':
			p.copyRune()
		case c == '[' || c == ']':
			inClass = c == '['
		}
		p.copyRune()
	}
	p.out = appendFlags(append(p.out, 0), p.word())
	return bson.TypeRegex
}

// appendFlags ends a regular expression. BSON keeps its flags in order.
func appendFlags(dst, flags []byte) []byte {
	dst = append(dst, flags...)
	slices.Sort(dst[len(dst)-len(flags):])
	return append(dst, 0)
}
