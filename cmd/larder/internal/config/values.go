package config

import (
	"errors"
	"fmt"
	"math"
	"path/filepath"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"
)

// Far beyond any disk, and far from overflowing a sum.
const maxSize = math.MaxInt64 >> 4

type sizeValue struct {
	bytes *int64
	least uint64
}

func (v sizeValue) Type() string { return "size" }
func (v sizeValue) String() string {
	return strings.ReplaceAll(humanize.IBytes(uint64(*v.bytes)), " ", "")
}

func (v sizeValue) Set(text string) error {
	if strings.Contains(text, ",") {
		return errors.New("a comma is ambiguous in a size; write 1.5GB or 1500MB")
	}
	bytes, err := humanize.ParseBytes(strings.Join(strings.Fields(text), ""))
	switch {
	case err != nil || bytes > maxSize:
		return errors.New("it is not a size; write one like 500M, 1.5GB or 2GiB")
	case bytes < v.least:
		return fmt.Errorf("that is %s bytes, and the least is %dMiB", humanize.Comma(int64(bytes)), v.least>>20)
	}
	*v.bytes = int64(bytes)
	return nil
}

type choiceValue struct {
	chosen  *string
	choices []string
}

func (v choiceValue) Type() string   { return "choice" }
func (v choiceValue) String() string { return *v.chosen }

func (v choiceValue) Set(text string) error {
	text = strings.ToLower(strings.TrimSpace(text))
	if !slices.Contains(v.choices, text) {
		return fmt.Errorf("choose one of %s", strings.Join(v.choices, ", "))
	}
	*v.chosen = text
	return nil
}

type addressValue struct{ address *string }

func (v addressValue) Type() string   { return "address" }
func (v addressValue) String() string { return *v.address }

func (v addressValue) Set(text string) error {
	*v.address = strings.TrimSpace(text)
	return checkAddress(*v.address)
}

type pathValue struct{ path *string }

func (v pathValue) Type() string   { return "path" }
func (v pathValue) String() string { return *v.path }

func (v pathValue) Set(text string) (err error) {
	*v.path, err = AbsolutePath(text, ".")
	return err
}

// AbsolutePath resolves ~, and a relative path against base.
func AbsolutePath(path, base string) (string, error) {
	if path == "" {
		return "", errors.New("the path is empty")
	}
	if path == "~" || strings.HasPrefix(path, "~/") {
		home, err := Home()
		if err != nil {
			return "", err
		}
		path = home + path[1:]
	}
	if !filepath.IsAbs(path) {
		path = filepath.Join(base, path)
	}
	return filepath.Abs(path)
}
