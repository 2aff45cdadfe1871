package paged

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"strings"
)

// splitter cuts a stream of JSON text into values, and holds one at a time. It drops comments and trailing commas.
type splitter struct {
	in     *bufio.Reader
	offset int64
	line   int
	buffer []byte
}

func newSplitter(r io.Reader, from mark) *splitter {
	return &splitter{in: bufio.NewReaderSize(r, 64<<10), offset: from.offset, line: from.line}
}

// mark is a place in the decoded text. Its line counts from 0.
type mark struct {
	offset int64
	line   int
}

func (s *splitter) here() mark { return mark{s.offset, s.line} }

func (s *splitter) skip(n int) {
	_, _ = s.in.Discard(n) // they are buffered
	s.offset += int64(n)
}

func isSpace(c byte) bool { return c == ' ' || c == '\n' || c == '\t' || c == '\r' }

// peek returns the next byte that is neither space nor comment, or [io.EOF].
func (s *splitter) peek() (byte, error) {
	for {
		next, err := s.in.Peek(1)
		if err != nil {
			return 0, err
		}
		switch c := next[0]; {
		case isSpace(c):
			if s.skip(1); c == '\n' {
				s.line++
			}
		case mayStartComment(c) && s.atComment():
			lines, err := s.skipComment()
			if err != nil {
				return 0, fmt.Errorf("line %d: %w", s.line+1, err)
			}
			s.line += lines
		default:
			return c, nil
		}
	}
}

// expect is peek where the text cannot end, for one of some bytes or, with "", any.
func (s *splitter) expect(oneOf string) (byte, error) {
	c, err := s.peek()
	switch {
	case errors.Is(err, io.EOF):
		return 0, fmt.Errorf("line %d: the JSON breaks off", s.line+1)
	case err == nil && oneOf != "" && strings.IndexByte(oneOf, c) < 0:
		return 0, fmt.Errorf("line %d: not JSON (%q where one of %q belongs)", s.line+1, c, oneOf)
	}
	return c, err
}

// value returns the next value, which is valid.
func (s *splitter) value() (string, error) {
	if _, err := s.expect(""); err != nil {
		return "", err
	}
	if err := s.gather(); err != nil {
		return "", fmt.Errorf("line %d: %w", s.line+1, err)
	}
	text := string(s.buffer)
	at, err := validate(text)
	if err != nil {
		text = withoutTrailingCommas(text)
		at, err = validate(text)
	}
	if err != nil {
		return "", fmt.Errorf("line %d: %w", s.line+1+strings.Count(text[:at], "\n"), err)
	}
	s.line += strings.Count(text, "\n")
	return text, nil
}

// gather reads up to where the value would end if it were valid.
func (s *splitter) gather() error {
	s.buffer = s.buffer[:0]
	var n nesting
	for done := false; !done; {
		if _, err := s.in.Peek(1); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		if !n.quoted && n.depth > 0 && s.atComment() {
			if err := s.gatherComment(); err != nil {
				return err
			}
			continue
		}
		ready, _ := s.in.Peek(s.in.Buffered())
		taken := 0
		for !done && taken < len(ready) {
			c := ready[taken]
			bare := n.depth == 0 && !n.quoted
			if bare && taken+len(s.buffer) > 0 && (isSpace(c) || c == ',' || c == ']' || c == '}' || mayStartComment(c)) {
				done = true
				break
			}
			if taken > 0 && !n.quoted && mayStartComment(c) {
				break // the next round looks at it
			}
			if n.step(c); n.depth > MaxDepth {
				return fmt.Errorf("the item is %w", errTooDeep)
			}
			taken++
			done = n.depth <= 0 && !n.quoted && !bare || n.quoted && c == '\n'
		}
		if s.buffer = append(s.buffer, ready[:taken]...); len(s.buffer) > MaxBytes {
			return fmt.Errorf("the item is %w", errTooLarge)
		}
		s.skip(taken)
	}
	return nil
}

// gatherComment puts space in a comment's place, and keeps its line ends.
func (s *splitter) gatherComment() error {
	lines, err := s.skipComment()
	if err == nil && len(s.buffer)+lines >= MaxBytes {
		err = fmt.Errorf("the item is %w", errTooLarge)
	}
	if err == nil {
		s.buffer = append(s.buffer, " "+strings.Repeat("\n", lines)...)
	}
	return err
}

// members calls visit at each member of the array or object that comes next. visit must read it.
func (s *splitter) members(closing byte, visit func() error) error {
	s.skip(1)
	c, err := s.expect("")
	for err == nil && c != closing {
		if err = visit(); err != nil {
			return err
		}
		if c, err = s.expect("," + string(closing)); c == ',' {
			s.skip(1)
			c, err = s.expect("")
		}
	}
	if err == nil {
		s.skip(1)
	}
	return err
}

func (s *splitter) atEnd() (bool, error) {
	_, err := s.peek()
	if errors.Is(err, io.EOF) {
		return true, nil
	}
	return false, err
}

// skipComma passes a comma, if that comes next.
func (s *splitter) skipComma() error {
	c, err := s.peek()
	if c == ',' {
		s.skip(1)
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}
