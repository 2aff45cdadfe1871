package config

import (
	"errors"
	"fmt"
	"math"
	"path/filepath"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/larderfs/larder/remote"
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

// rateValue is in bytes a second.
type rateValue struct{ rate *int64 }

func (v rateValue) Type() string { return "rate" }
func (v rateValue) String() string {
	if *v.rate == 0 {
		return "0"
	}
	return sizeValue{bytes: v.rate}.String() + "/s"
}

func (v rateValue) Set(text string) error {
	const least = 1000 // a bare 5 was surely not meant as bytes
	amount := strings.TrimSuffix(strings.ToLower(strings.TrimSpace(text)), "/s")
	if (sizeValue{bytes: v.rate}).Set(amount) != nil {
		return errors.New("it is not a rate; write bytes a second, like 5M, 1.5MB/s or 500KiB/s, or 0 for no limit")
	}
	if *v.rate < least && strings.ContainsAny(amount, "123456789") {
		return errors.New("that is under 1 kB a second; add a unit, as in 5M, or write 0 for no limit")
	}
	return nil
}

// remoteValue takes anything, because the error of a flag quotes its value,
// which may hold a credential. [resolveRemote] checks it afterwards.
type remoteValue struct{ url *string }

func (v remoteValue) Type() string   { return "url" }
func (v remoteValue) String() string { return *v.url }

func (v remoteValue) Set(text string) error {
	*v.url = text
	return nil
}

// resolveRemote returns a remote's normal form. All that has no colon before its first slash is a folder.
func resolveRemote(text, base string) (url string, err error) {
	if first, _, _ := strings.Cut(text, "/"); text != "" && !strings.Contains(first, ":") {
		if text, err = AbsolutePath(text, base); err != nil {
			return "", err
		}
	}
	return remote.Canonical(text)
}

type choiceValue struct {
	chosen  *string
	choices []string
}

func (v choiceValue) Type() string   { return strings.Join(v.choices, "|") }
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
