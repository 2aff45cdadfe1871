package paged

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/tidwall/gjson"
)

const itemsPerMark = 128

// layout says where the items of a file are.
type layout struct {
	count int
	marks []mark
}

func (l *layout) add(ctx context.Context, s *splitter) error {
	if l.count%itemsPerMark == 0 {
		if l.marks = append(l.marks, s.here()); ctx.Err() != nil {
			return ctx.Err()
		}
	}
	l.count++
	_, err := s.value()
	return err
}

// errLines means that the file is no single document, but a value a line.
var errLines = errors.New("the file is JSON Lines, which has no list under a key; take `items` out")

func surveyLines(ctx context.Context, s *splitter) (l layout, err error) {
	for {
		if end, err := s.atEnd(); end || err != nil {
			return l, err
		}
		first, _ := s.peek()
		err := l.add(ctx, s)
		if err == nil && first == '{' { // after any value, a CSV file of numbers would pass
			err = s.skipComma()
		}
		if err != nil {
			return l, err
		}
	}
}

// survey finds the list of a file that is one document, and checks all of it.
type survey struct {
	*splitter
	items string
	// namedAsLines makes an object on one line an item, whatever arrays it has.
	namedAsLines bool
	found        arrays[layout]
}

func (s *survey) document(ctx context.Context) (layout, error) {
	if end, err := s.atEnd(); end || err != nil {
		return layout{}, err
	}
	first, _ := s.peek()
	line := s.line
	if err := s.visit(ctx, "", 0); err != nil {
		return layout{}, err
	}
	isItem := first != '[' && s.items == "" && s.namedAsLines && s.line == line
	if first == '{' {
		if err := s.skipComma(); err != nil {
			return layout{}, err
		}
	}
	switch end, err := s.atEnd(); {
	case err != nil:
		return layout{}, err
	case !end || isItem:
		return layout{}, errLines
	case s.items != "" && len(s.found.paths) == 0:
		return layout{}, fmt.Errorf("it has no array at %q; change `items`", s.items)
	}
	if err := s.found.only(); err != nil {
		return layout{}, fmt.Errorf("it %w", err)
	}
	return s.found.first, nil
}

func (s *survey) visit(ctx context.Context, path string, depth int) error {
	switch c, err := s.expect(""); {
	case err != nil:
		return err
	case c == '[':
		var l layout
		err := s.members(']', func() error { return l.add(ctx, s.splitter) })
		if s.items == "" || s.items == path {
			s.found.add(path, depth, l)
		}
		return err
	case c == '{' && (depth < maxWrapping || strings.HasPrefix(s.items, path+".")):
		return s.members('}', func() error {
			key, err := s.key()
			if err != nil {
				return err
			}
			return s.visit(ctx, below(path, key), depth+1)
		})
	}
	_, err := s.value()
	return err
}

func (s *survey) key() (string, error) {
	if _, err := s.expect(`"`); err != nil {
		return "", err
	}
	key, err := s.value()
	if err != nil {
		return "", err
	}
	if _, err := s.expect(":"); err != nil {
		return "", err
	}
	s.skip(1)
	return gjson.Parse(key).Str, nil
}
