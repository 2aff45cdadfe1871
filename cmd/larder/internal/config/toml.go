package config

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2/unstable"

	"github.com/larderfs/larder/internal/textfile"
)

// Settings hardly nest, and the parser recurses.
const maxBrackets = 5000

// entry is one value of a config file under its whole key, or a table's heading.
type entry struct {
	key             []string
	value           string
	line            int
	heading, inList bool
}

func (e entry) name() string { return strings.Join(e.key, ".") }

// parse flattens a file, so that headings, dotted keys and inline tables all read alike.
func parse(data []byte) ([]entry, error) {
	text, err := textfile.Decode(data)
	if err != nil {
		return nil, err
	}
	if bytes.Count(text, []byte("["))+bytes.Count(text, []byte("{")) >= maxBrackets {
		return nil, fmt.Errorf("it has %d brackets or more; is it a config file?", maxBrackets)
	}
	var r reader
	var table []string
	for r.Reset(text); r.NextExpression(); {
		node := r.Expression()
		if node.Kind == unstable.KeyValue {
			r.addValue(r.keyed(table, node), node.Value())
			continue
		}
		e := r.keyed(nil, node)
		if node.Kind == unstable.ArrayTable {
			return nil, fmt.Errorf("line %d: a heading takes single brackets, as in [pages.tickets]", e.line)
		}
		e.heading, table = true, e.key
		r.entries = append(r.entries, e)
	}
	if bad, ok := errors.AsType[*unstable.ParserError](r.Error()); ok {
		at := r.Shape(r.Range(bad.Highlight)).Start
		if bytes.HasPrefix(text[at.Offset:], []byte("\u00a0")) { // it looks right on the screen
			return nil, fmt.Errorf("line %d, column %d: a no-break space, as pasted from a web page; type a plain one", at.Line, at.Column)
		}
		return nil, fmt.Errorf(`line %d, column %d: %s; write each setting in TOML, as in max-size = "2GiB"`, at.Line, at.Column, bad.Message)
	}
	return r.entries, r.Error()
}

type reader struct {
	unstable.Parser
	entries []entry
	// line is the number of line ends before counted.
	counted, line int
}

func (r *reader) keyed(above []string, node *unstable.Node) (e entry) {
	const deepest = 5 // enough to tell that it is no setting's
	e.key = slices.Clone(above)
	for parts := node.Key(); parts.Next(); {
		if len(e.key) < deepest {
			e.key = append(e.key, string(parts.Node().Data))
		}
		offset := int(parts.Node().Raw.Offset)
		r.line, r.counted = r.line+bytes.Count(r.Data()[r.counted:offset], []byte("\n")), offset
	}
	e.line = r.line + 1
	return e
}

func (r *reader) addValue(e entry, value *unstable.Node) {
	switch value.Kind {
	case unstable.Array:
		e.inList = true
		for items := value.Children(); items.Next(); {
			r.addValue(e, items.Node())
		}
		return
	case unstable.InlineTable:
		for fields := value.Children(); fields.Next(); {
			field := r.keyed(e.key, fields.Node())
			field.inList = e.inList
			r.addValue(field, fields.Node().Value())
		}
		return
	case unstable.Integer, unstable.Float:
		e.value = strings.ReplaceAll(string(value.Data), "_", "")
	default:
		e.value = string(value.Data)
	}
	r.entries = append(r.entries, e)
}
