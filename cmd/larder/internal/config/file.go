package config

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"

	"github.com/spf13/pflag"

	"github.com/larderfs/larder/internal/textfile"
)

const maxFileSize = 1 << 20

var variable = regexp.MustCompile(`\$\{([^}]*)\}`)

// file is a config file that is being laid below the command line.
type file struct {
	settings *Settings
	flags    *pflag.FlagSet
	folder   string
	// lines says where each setting was met.
	lines map[string]int
}

func (s *Settings) applyFile(flags *pflag.FlagSet) error {
	data, err := textfile.Read(s.ConfigFile, maxFileSize)
	if err != nil {
		return AdviseOnPath(err)
	}
	entries, err := parse(data)
	if err != nil {
		return err
	}
	f := file{s, flags, filepath.Dir(s.ConfigFile), map[string]int{}}
	for _, e := range entries {
		if k := kindAt(normalKey(e.key[0])); k != nil {
			err = f.applySource(k, e)
		} else {
			err = f.applyFlag(e)
		}
		if err != nil {
			return fmt.Errorf("line %d: %w", e.line, err)
		}
	}
	return nil
}

func normalKey(key string) string { return strings.ToLower(strings.ReplaceAll(key, "_", "-")) }

func isSetting(flag *pflag.Flag) bool {
	return flag != nil && flag.Name != configFlag && flag.Name != "help"
}

// meet refuses a list, and a second value.
func (f file) meet(name string, e entry) error {
	if e.inList {
		return fmt.Errorf("%q takes a single value", e.name())
	}
	if first := f.lines[name]; first != 0 {
		return fmt.Errorf("%s is already set on line %d; keep one", name, first)
	}
	f.lines[name] = e.line
	return nil
}

func (f file) applyFlag(e entry) error {
	name := normalKey(e.name())
	flag := f.flags.Lookup(name)
	if e.heading {
		return fmt.Errorf("unknown table %q; settings stand at the top, and the tables are [origins.NAME], [pages.NAME] and [queries.NAME]", e.name())
	}
	if !isSetting(flag) {
		return unknownKeyError{e.name(), NearestFlag(normalKey(e.key[0]), f.flags)}
	}
	if err := f.meet(name, e); err != nil || flag.Changed {
		return err
	}
	err := apply(flag, e.value, f.folder)
	if _, isRemote := flag.Value.(remoteValue); err != nil && !isRemote { // that may hold a credential
		return fmt.Errorf("%s = %q: %w", name, e.value, err)
	}
	return err
}

// applySource takes KIND.NAME.KEY, and the short forms KIND.NAME = "SOURCE" and KIND = ["NAME=SOURCE"].
func (f file) applySource(k *kind, e entry) (err error) {
	if len(e.key) == 1 && e.heading {
		return nil
	} else if len(e.key) == 1 {
		var name string
		name, e.value, err = splitNamed(e.value)
		if e.key, e.inList = []string{k.folder, name}, false; err != nil {
			return err
		}
	}
	source, err := f.settings.source(k, e.key[1])
	if err != nil || e.heading {
		return err
	}
	if len(e.key) == 2 && e.key[1] == sourceKey {
		return fmt.Errorf("the table needs a name, as in [%s.NAME]", k.folder)
	} else if len(e.key) == 2 {
		e.key = append(e.key, sourceKey)
	}
	v := Value{Key: normalKey(e.key[2]), Field: strings.Join(e.key[3:], ".")}
	name := strings.TrimSuffix(strings.Join([]string{k.folder, source.Name, v.Key, v.Field}, "."), ".")
	if err := f.meet(name, e); err != nil || source.find(v.Key, v.Field) >= 0 {
		return err
	}
	if v.Text, err = expand(e.value); err == nil && v.Key == sourceKey {
		v.Text, err = resolveAddress(v.Text, f.folder)
	}
	if err == nil {
		err = v.setIn(reflect.New(k.config).Elem())
	}
	if unknown, is := errors.AsType[unknownKeyError](err); is && isSetting(f.flags.Lookup(v.Key)) {
		return fmt.Errorf("unknown key %q in this table; move it above the first table", unknown.key)
	}
	source.Values = append(source.Values, v)
	return err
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
