package paged

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/tidwall/gjson"
)

// Field returns the JSON at a dotted path in an item, or "" if there is none, or null.
func Field(item, path string) string {
	if found := lookUp(item, path); found.Type != gjson.Null {
		return found.Raw
	}
	return ""
}

// lookUp also finds a key that holds a dot, such as @odata.count.
func lookUp(text, path string) gjson.Result {
	key, rest, nested := strings.Cut(path, ".")
	if nested {
		if inner := gjson.Get(text, gjson.Escape(key)); inner.Type == gjson.JSON {
			return lookUp(inner.Raw, rest)
		}
	}
	return gjson.Get(text, gjson.Escape(path))
}

// nesting follows JSON text byte by byte.
type nesting struct {
	depth           int
	quoted, escaped bool
}

func (n *nesting) step(c byte) {
	switch {
	case n.escaped:
		n.escaped = false
	case n.quoted:
		n.quoted, n.escaped = c != '"', c == '\\'
	case c == '"':
		n.quoted = true
	case c == '[' || c == '{':
		n.depth++
	case c == ']' || c == '}':
		n.depth--
	}
}

func isTooDeep(text string) bool {
	var n nesting
	for i := range len(text) {
		if n.step(text[i]); n.depth > MaxDepth {
			return true
		}
	}
	return false
}

var errNotUTF8 = errors.New("neither UTF-8 nor UTF-16 text")

// validate returns the offset of what is wrong. The depth must have been checked.
func validate(text string) (int, error) {
	if !utf8.ValidString(text) {
		for at, r := range text {
			if r == utf8.RuneError && !strings.HasPrefix(text[at:], string(utf8.RuneError)) {
				return at, errNotUTF8
			}
		}
	}
	if gjson.Valid(text) {
		return 0, nil
	}
	if syntax, ok := errors.AsType[*json.SyntaxError](json.Unmarshal([]byte(text), new(json.RawMessage))); ok {
		return max(0, int(syntax.Offset)-1), fmt.Errorf("not JSON (%w)", syntax)
	}
	return 0, errors.New("not JSON")
}

// oneLine changes only the space between tokens, and only in a valid item that has several lines.
func oneLine(item string) string {
	if strings.IndexByte(item, '\n') < 0 && strings.IndexByte(item, '\r') < 0 {
		return item
	}
	var compact bytes.Buffer
	_ = json.Compact(&compact, []byte(item)) // it is valid
	return compact.String()
}

// identity tells items apart, also where each reply stamps them anew.
func identity(item, idPath string) string {
	for _, path := range []string{idPath, "id", "_id"} {
		if path != "" {
			if id := Field(item, path); id != "" {
				return id
			}
		}
	}
	return item
}

const (
	// maxWrapping is how many objects deep a list is looked for.
	maxWrapping = 3
	// maxNamed is how many arrays an error names.
	maxNamed = 5
)

// arrays gathers the outermost arrays of an object, to find its only one.
type arrays[T any] struct {
	depth int
	paths []string
	first T
}

func (a *arrays[T]) add(path string, depth int, array T) {
	if len(a.paths) == 0 || depth < a.depth {
		*a = arrays[T]{depth: depth, paths: []string{path}, first: array}
	} else if depth == a.depth && len(a.paths) < maxNamed {
		a.paths = append(a.paths, path)
	}
}

func (a *arrays[T]) only() error {
	switch len(a.paths) {
	case 0:
		return errors.New("has no array; check the `source`, or set `items` to the path of the list")
	case 1:
		return nil
	}
	return fmt.Errorf("has several arrays, %.60q; set `items` to the one that is the list", a.paths)
}

func below(path, key string) string {
	if path == "" {
		return key
	}
	return path + "." + key
}
