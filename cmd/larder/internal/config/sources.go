package config

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/larderfs/larder/cache/origin"
	"github.com/larderfs/larder/cache/pages"
	"github.com/larderfs/larder/cache/query"
	"github.com/larderfs/larder/cache/tree"
	"github.com/larderfs/larder/cache/view"
	"github.com/larderfs/larder/fs"
)

var kinds = []kind{
	kindOf(fs.Origins, "origin", "show a bucket, folder or web server as origins/NAME", origin.Defaults, origin.Open),
	kindOf(fs.Pages, "pages", "show a paged API, or a JSON or JSON Lines file, as pages/NAME", pages.Defaults, pages.Open),
	kindOf(fs.Queries, "queries", "cache queries of a MongoDB database or a folder of exports in queries/NAME", query.Defaults, query.Open),
}

// Source is a folder under origins/, pages/ or queries/, with its settings as they were written.
type Source struct {
	Folder, Name string
	Values       []Value
}

// Value is one setting of a source, or one field of it.
type Value struct{ Key, Field, Text string }

const sourceKey = "source"

// Address is the source's URL or absolute path. It may hold a password.
func (s Source) Address() string {
	if i := s.find(sourceKey, ""); i >= 0 {
		return s.Values[i].Text
	}
	return ""
}

func (s Source) find(key, field string) int {
	return slices.IndexFunc(s.Values, func(v Value) bool { return v.Key == key && v.Field == field })
}

func (s Source) String() string { return s.Folder + "/" + s.Name }

// Open opens the source on a store, and sends no request.
func (s Source) Open(t *tree.Tree) (view.Source, error) { return kindAt(s.Folder).open(t, s) }

type kind struct {
	folder, flag, usage string
	config              reflect.Type
	check               func(Source) error
	open                func(*tree.Tree, Source) (view.Source, error)
}

func kindOf[C interface{ Check() error }, S view.Source](
	folder, flag, usage string, defaults func() C, open func(*tree.Tree, string, C) (S, error),
) kind {
	decode := func(s Source) (C, error) {
		config := defaults()
		for _, v := range s.Values {
			if err := v.setIn(reflect.ValueOf(&config).Elem()); err != nil {
				return config, err
			}
		}
		return config, config.Check()
	}
	return kind{
		folder: folder, flag: flag, usage: usage, config: reflect.TypeFor[C](),
		check: func(s Source) error {
			_, err := decode(s)
			return err
		},
		open: func(t *tree.Tree, s Source) (view.Source, error) {
			config, err := decode(s)
			if err != nil {
				return nil, err
			}
			return open(t, s.Name, config)
		},
	}
}

// kindAt returns nil for a name that is no kind's folder or flag.
func kindAt(name string) *kind {
	if i := slices.IndexFunc(kinds, func(k kind) bool { return k.folder == name || k.flag == name }); i >= 0 {
		return &kinds[i]
	}
	return nil
}

// sourcesValue takes anything, because the error of a flag quotes its value, which may hold a password.
type sourcesValue struct{ given []string }

func (*sourcesValue) Type() string   { return "NAME=SOURCE" }
func (*sourcesValue) String() string { return "" }

func (v *sourcesValue) Set(text string) error {
	v.given = append(v.given, text)
	return nil
}

// source returns the source of a name, which it adds if need be.
func (s *Settings) source(k *kind, name string) (*Source, error) {
	if !view.IsName(name) {
		return nil, fmt.Errorf("a source's name becomes a folder's: give 1 to %d bytes, with no slash", tree.MaxName)
	}
	i := slices.IndexFunc(s.Sources, func(other Source) bool { return other.Folder == k.folder && other.Name == name })
	if i < 0 {
		i, s.Sources = len(s.Sources), append(s.Sources, Source{Folder: k.folder, Name: name})
	}
	return &s.Sources[i], nil
}

func splitNamed(text string) (name, address string, err error) {
	name, address, _ = strings.Cut(text, "=")
	if name = strings.TrimSpace(name); address == "" || strings.ContainsAny(name, ":/") {
		return "", "", errors.New("write NAME=SOURCE, where NAME is the folder to show it in, as in cards=./cards.json")
	}
	return name, address, nil
}

func (s *Settings) addNamed(k *kind, text string) error {
	name, address, err := splitNamed(text)
	if err != nil {
		return err
	}
	source, err := s.source(k, name)
	if err != nil {
		return err
	}
	if source.Address() != "" {
		return fmt.Errorf("the name %q is given twice; keep one", name)
	}
	address, err = resolveAddress(address, ".")
	source.Values = append(source.Values, Value{Key: sourceKey, Text: address})
	return err
}

// resolveAddress makes a path absolute. Errors may quote a path, so what looks like a mistyped URL is none.
func resolveAddress(text, base string) (string, error) {
	text = strings.TrimSpace(text)
	first, rest, _ := strings.Cut(text, "/")
	switch {
	case !strings.Contains(first, ":"):
		return AbsolutePath(text, base)
	case strings.HasSuffix(first, ":") && strings.HasPrefix(rest, "/"):
		return text, nil
	}
	return "", errors.New("the source is neither a URL nor a path; start a URL with its scheme and ://, and a path that has a colon with ./")
}

func (s *Settings) checkSources() error {
	for _, source := range s.Sources {
		if source.Address() == "" {
			return fmt.Errorf("%s has no source; add source = \"…\" to its table", source)
		}
		if err := kindAt(source.Folder).check(source); err != nil {
			return fmt.Errorf("%s: %w", source, err)
		}
	}
	return nil
}
