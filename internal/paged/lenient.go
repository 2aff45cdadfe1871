package paged

import (
	"errors"
	"io"
	"strings"
)

var errOpenComment = errors.New("a comment is not closed")

func mayStartComment(c byte) bool { return c == '/' || c == '#' }

// atComment knows the comments of query files and exports: //, /* */ and #.
func (s *splitter) atComment() bool {
	next, _ := s.in.Peek(2) // the next read meets any error again
	return len(next) > 0 && next[0] == '#' || string(next) == "//" || string(next) == "/*"
}

// skipComment passes the comment that comes next, and counts the line ends in it. One that ends a comment stays.
func (s *splitter) skipComment() (lines int, err error) {
	end := "\n"
	if start, _ := s.in.Peek(2); string(start) == "/*" {
		end = "*/"
		s.skip(2)
	}
	for ; ; s.skip(1) {
		next, err := s.in.Peek(len(end))
		switch {
		case end == "\n" && (string(next) == end || errors.Is(err, io.EOF)):
			return 0, nil
		case errors.Is(err, io.EOF):
			return 0, errOpenComment
		case err != nil:
			return 0, err
		case string(next) == end:
			s.skip(len(end))
			return lines, nil
		case next[0] == '\n':
			lines++
		}
	}
}

// withoutTrailingCommas drops each comma that stands between a value and a closing bracket.
func withoutTrailingCommas(text string) string {
	var kept strings.Builder
	var n nesting
	var before byte
	for i := range len(text) {
		c := text[i]
		if n.step(c); c == ',' && !n.quoted && before != '[' && before != '{' && before != ',' {
			if rest := strings.TrimLeft(text[i+1:], " \t\r\n"); rest != "" && (rest[0] == ']' || rest[0] == '}') {
				continue
			}
		}
		if kept.WriteByte(c); !isSpace(c) {
			before = c
		}
	}
	return kept.String()
}
