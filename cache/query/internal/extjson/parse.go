// Package extjson turns text into BSON and back. It reads JSON, Extended JSON and the spelling of
// MongoDB's shell, with comments and trailing commas, and writes relaxed Extended JSON.
package extjson

import (
	"bytes"
	"cmp"
	"fmt"
	"io"
	"slices"
	"unicode/utf8"

	"go.mongodb.org/mongo-driver/v2/bson"

	"github.com/larderfs/larder/cache/query/internal/value"
	"github.com/larderfs/larder/internal/textfile"
)

// MaxDepth is how deep objects and arrays may nest: more than MongoDB allows, as Extended JSON adds levels.
const MaxDepth = 256

// An Error is a fault in a text, and its place.
type Error struct {
	Line, Column int // from 1, in characters; 0 if the fault has no place
	Cause        string
}

func (e *Error) Error() string {
	if e.Line == 0 {
		return e.Cause
	}
	return fmt.Sprintf("line %d, column %d: %s", e.Line, e.Column, e.Cause)
}

// A place counts the lines and characters before a point in a text.
type place struct{ lines, columns int }

func (p place) after(text []byte) place {
	if last := bytes.LastIndexByte(text, '\n'); last >= 0 {
		return place{p.lines + bytes.Count(text, []byte{'\n'}), utf8.RuneCount(text[last+1:])}
	}
	return place{p.lines, p.columns + utf8.RuneCount(text)}
}

func (p place) error(cause string) *Error { return &Error{p.lines + 1, p.columns + 1, cause} }

// A Parsed is a value, and the text that it came from.
type Parsed struct {
	value.Value
	text  []byte
	marks []mark
}

// A mark ties the offset of a value in the BSON to that of its field in the text.
type mark struct{ out, text int32 }

// Parse reads the one value in a file as it was saved. Its error is an *Error.
func Parse(saved []byte) (*Parsed, error) {
	text, err := io.ReadAll(textfile.NewReader(bytes.NewReader(saved)))
	if err != nil {
		return nil, place{}.error(err.Error())
	}
	p := parser{text: text, marking: true}
	if p.skipSpace(); p.at == len(text) {
		p.fail(p.at, "the file is empty; {} matches every document")
	}
	p.mark(p.at)
	kind := p.value()
	if p.skipSpace(); p.take(';') {
		p.skipSpace()
	}
	if p.at < len(text) {
		p.unexpected("the end of the file")
	}
	if p.cause != "" {
		return nil, place{}.after(text[:p.faultAt]).error(p.cause)
	}
	return &Parsed{value.Value{Type: kind, Data: p.out}, text, p.marks}, nil
}

// ErrorAt returns an error at the field that holds part, which is a piece of the parsed value.
func (p *Parsed) ErrorAt(part value.Value, cause string) *Error {
	offset := cap(p.Data) - cap(part.Data)
	i, found := slices.BinarySearchFunc(p.marks, offset, func(m mark, offset int) int { return cmp.Compare(int(m.out), offset) })
	if !found {
		return &Error{Cause: cause}
	}
	return place{}.after(p.text[:p.marks[i].text]).error(cause)
}

// A parser appends BSON to out. After its first fault it sees only the end of the text, so every loop ends.
type parser struct {
	text  []byte
	at    int
	out   []byte
	depth int

	cause   string
	faultAt int
	starved bool // it looked past the end of text, so more text could change the outcome

	marking bool // for a query: keep marks, and leave {$regex, $options} an operator
	marks   []mark
	scratch []byte
}

func (p *parser) fail(at int, format string, args ...any) {
	if p.cause == "" {
		p.cause, p.faultAt = fmt.Sprintf(format, args...), at
		p.starved = p.starved || len(p.text)-p.at < utf8.UTFMax
	}
	p.at = len(p.text)
}

func (p *parser) unexpected(wanted string) {
	switch r, width := utf8.DecodeRune(p.text[p.at:]); {
	case width == 0:
		p.fail(p.at, "expected %s, but the file ends", wanted)
	case r == 0 || r == utf8.RuneError && width == 1:
		p.fail(p.at, notText)
	case r == '“' || r == '”' || r == '‘' || r == '’':
		p.fail(p.at, "expected %s, found the curly quote %c; use a straight one", wanted, r)
	default:
		p.fail(p.at, "expected %s, found %q", wanted, r)
	}
}

const notText = "this is neither UTF-8 nor UTF-16 text; save the file as UTF-8"

// peek returns the byte that is ahead by so many, or 0 past the end.
func (p *parser) peek(ahead int) byte {
	if p.at+ahead < len(p.text) {
		return p.text[p.at+ahead]
	}
	p.starved = p.starved || p.cause == ""
	return 0
}

func (p *parser) take(c byte) bool {
	if p.peek(0) != c {
		return false
	}
	p.at++
	return true
}

func (p *parser) mark(textAt int) {
	if p.marking {
		p.marks = append(p.marks, mark{int32(len(p.out)), int32(textAt)})
	}
}

// rewind drops what was written after start, to write it in another form.
func (p *parser) rewind(start int) {
	p.out = p.out[:start]
	for len(p.marks) > 0 && int(p.marks[len(p.marks)-1].out) > start {
		p.marks = p.marks[:len(p.marks)-1]
	}
}

func (p *parser) value() bson.Type {
	switch c := p.peek(0); {
	case c == '{':
		return p.object()
	case c == '[':
		p.list(']')
		return bson.TypeArray
	case c == '"' || c == '\'':
		start := len(p.out)
		p.out = value.Begin(p.out)
		p.quoted()
		p.out = endString(p.out, start)
		return bson.TypeString
	case c == '/':
		return p.regexLiteral()
	case isDigit(c) || c == '-' || c == '+' || c == '.':
		return p.number()
	}
	return p.named()
}

// open enters an object or a list, and returns where its BSON starts.
func (p *parser) open() int {
	p.at++
	if p.depth++; p.depth > MaxDepth {
		p.fail(p.at-1, "objects and arrays nest more than %d deep", MaxDepth)
	}
	p.out = value.Begin(p.out)
	return len(p.out) - 4
}

// more moves to the next item of an object or a list, or past its end.
func (p *parser) more(first bool, closer byte) bool {
	p.skipSpace()
	separated := first || p.take(',')
	if p.skipSpace(); p.take(closer) {
		p.depth--
		return false
	}
	if !separated {
		p.unexpected(fmt.Sprintf("',' or '%c'", closer))
	}
	return p.cause == ""
}

func (p *parser) list(closer byte) {
	start := p.open()
	for i := 0; p.more(i == 0, closer); i++ {
		head := len(p.out)
		p.out = value.AppendElement(p.out, i, value.Value{})
		p.mark(p.at)
		kind := p.value()
		p.out[head] = byte(kind)
	}
	p.out = value.End(p.out, start)
}

func (p *parser) object() bson.Type {
	textStart := p.at
	start := p.open()
	for first := true; p.more(first, '}'); first = false {
		head, nameAt := len(p.out), p.at
		p.out = append(p.out, 0)
		p.name()
		p.out = append(p.out, 0)
		if p.skipSpace(); !p.take(':') {
			p.unexpected("':'")
		}
		p.skipSpace()
		p.mark(nameAt)
		kind := p.value()
		p.out[head] = byte(kind)
	}
	p.out = value.End(p.out, start)
	if p.cause == "" && len(p.out) > start+5 && p.out[start+5] == '$' {
		return p.unwrap(start, textStart)
	}
	return bson.TypeEmbeddedDocument
}

func (p *parser) name() {
	start, textStart := len(p.out), p.at
	if c := p.peek(0); c == '"' || c == '\'' {
		if p.quoted(); bytes.IndexByte(p.out[start:], 0) >= 0 {
			p.fail(textStart, "a field name cannot hold a NUL character")
		}
	} else if p.out = append(p.out, p.word()...); len(p.out) == start {
		p.unexpected("a field name or '}'")
	}
}
