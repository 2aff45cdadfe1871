package config

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/pelletier/go-toml/v2/unstable"
	"github.com/spf13/pflag"

	"github.com/larderfs/larder/internal/textfile"
)

const (
	maxFileSize = 1 << 20
	// No setting nests, and the parser recurses.
	maxBrackets = 1000
)

var variable = regexp.MustCompile(`\$\{([^}]*)\}`)

// entry is one "key = value" of a config file.
type entry struct {
	key, value string
	line       int
}

func applyFile(path string, flags *pflag.FlagSet) error {
	data, err := textfile.Read(path, maxFileSize)
	if err != nil {
		return err
	}
	entries, err := parse(data)
	if err != nil {
		return err
	}
	lines := map[string]int{}
	for _, e := range entries {
		name := strings.ToLower(strings.ReplaceAll(e.key, "_", "-"))
		flag := flags.Lookup(name)
		if flag == nil || !isSetting(flag) {
			return fmt.Errorf("line %d: unknown key %q; the nearest is %q", e.line, e.key, NearestFlag(name, flags))
		}
		if first := lines[name]; first != 0 {
			return fmt.Errorf("line %d: %s is already set on line %d; keep one", e.line, name, first)
		}
		if lines[name] = e.line; flag.Changed {
			continue
		}
		if err := apply(flag, e.value, filepath.Dir(path)); err != nil {
			if _, isRemote := flag.Value.(remoteValue); isRemote { // it may hold a credential
				return fmt.Errorf("line %d: %w", e.line, err)
			}
			return fmt.Errorf("line %d: %s = %q: %w", e.line, name, e.value, err)
		}
	}
	return nil
}

func isSetting(flag *pflag.Flag) bool { return flag.Name != configFlag && flag.Name != "help" }

func parse(data []byte) ([]entry, error) {
	text, err := textfile.Decode(data)
	if err != nil {
		return nil, err
	}
	if strings.Count(string(text), "[")+strings.Count(string(text), "{") > maxBrackets {
		return nil, fmt.Errorf("it has more than %d brackets; is it a config file?", maxBrackets)
	}
	var entries []entry
	var parser unstable.Parser
	for parser.Reset(text); parser.NextExpression(); {
		e, err := readExpression(&parser, parser.Expression())
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", e.line, err)
		}
		entries = append(entries, e)
	}
	if bad, ok := errors.AsType[*unstable.ParserError](parser.Error()); ok {
		at := parser.Shape(parser.Range(bad.Highlight)).Start
		if bytes.HasPrefix(text[at.Offset:], []byte("\u00a0")) { // it looks right on the screen
			return nil, fmt.Errorf("line %d, column %d: a no-break space, as pasted from a web page; type a plain one", at.Line, at.Column)
		}
		return nil, fmt.Errorf(`line %d, column %d: %s; write each setting in TOML, as in max-size = "2GiB"`, at.Line, at.Column, bad.Message)
	}
	return entries, parser.Error()
}

func readExpression(parser *unstable.Parser, node *unstable.Node) (e entry, err error) {
	var parts []string
	for keys := node.Key(); keys.Next(); {
		parts = append(parts, string(keys.Node().Data))
		e.line = parser.Shape(keys.Node().Raw).Start.Line
	}
	e.key = strings.Join(parts, ".")
	if node.Kind != unstable.KeyValue {
		return e, fmt.Errorf("unknown table %q; settings stand at the top of the file, under no heading", e.key)
	}
	value := node.Value()
	switch e.value = string(value.Data); value.Kind {
	case unstable.Array, unstable.InlineTable:
		return e, fmt.Errorf("%q takes a single value", e.key)
	case unstable.Integer, unstable.Float:
		e.value = strings.ReplaceAll(e.value, "_", "")
	default:
	}
	return e, nil
}

// apply sets a flag. A relative path starts at the config file's folder.
func apply(flag *pflag.Flag, value, folder string) (err error) {
	if value, err = expand(value); err != nil {
		return err
	}
	switch flag.Value.(type) {
	case pathValue:
		value, err = AbsolutePath(value, folder)
	case remoteValue:
		value, err = resolveRemote(value, folder)
	}
	if err != nil {
		return err
	}
	if err = flag.Value.Set(value); err != nil && flag.Value.Type() == "bool" {
		return errors.New("choose true or false")
	}
	return err
}

func expand(text string) (expanded string, err error) {
	expanded = variable.ReplaceAllStringFunc(text, func(reference string) string {
		name := reference[2 : len(reference)-1]
		value, ok := os.LookupEnv(name)
		if !ok {
			err = fmt.Errorf("the environment variable %q is not set", name)
		}
		return value
	})
	return expanded, err
}

// NearestFlag returns the setting whose name is most like this one.
func NearestFlag(name string, flags *pflag.FlagSet) (nearest string) {
	name = name[:min(len(name), 64)]
	best := -1
	flags.VisitAll(func(flag *pflag.Flag) {
		distance := editDistance(name, flag.Name)
		if len(name) > 2 && strings.Contains(flag.Name, name) {
			distance = 1
		}
		if isSetting(flag) && (best < 0 || distance < best) {
			nearest, best = flag.Name, distance
		}
	})
	return nearest
}

func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
