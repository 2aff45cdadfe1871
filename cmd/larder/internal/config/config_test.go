package config

import (
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/spf13/pflag"

	"github.com/larderfs/larder/cache/tree"
)

// load reads a config file that it saves in dir.
func load(t *testing.T, dir, text string, args ...string) (*Settings, error) {
	t.Helper()
	path := filepath.Join(dir, "larder.toml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	flags := pflag.NewFlagSet("mount", pflag.ContinueOnError)
	settings := Flags(flags)
	if err := flags.Parse(append(args, "--config", path)); err != nil {
		t.Fatal(err)
	}
	return settings, settings.Complete(flags)
}

const everyKind = `# a comment
max_size = "1.5 GB"
memory = 16_777_216
When-Full = "Evict"
cache-dir = "~/${STORE}/cache"
key-file = 'keys/main'
read-only = true
log-level = "debug"
poll = "2s"
`

func TestFileSetsEveryKindOfFlag(t *testing.T) {
	t.Setenv("HOME", "/home/me")
	t.Setenv("STORE", "photos")
	dir := t.TempDir()
	want := Settings{
		MaxSize: 1_500_000_000, Memory: 16 << 20, WhenFull: Evict, CacheDir: "/home/me/photos/cache",
		Poll: Duration(2 * time.Second), KeyFile: dir + "/keys/main", ReadOnly: true, LogLevel: "debug", ConfigFile: dir + "/larder.toml",
	}
	for _, text := range []string{everyKind, "\ufeff" + strings.ReplaceAll(everyKind, "\n", "\r\n")} {
		if got, err := load(t, dir, text); err != nil || !reflect.DeepEqual(*got, want) {
			t.Errorf("got %+v, %v; want %+v", *got, err, want)
		}
	}
}

func TestCommandLineWins(t *testing.T) {
	got, err := load(t, t.TempDir(), "max-size = '1GiB'\nkey-file = 'k'\nread-only = true", "--max-size=9MiB", "--ask-passphrase", "--read-only=false")
	if err != nil || got.MaxSize != 9<<20 || got.KeyFile != "" || !got.AskPassphrase || got.ReadOnly {
		t.Errorf("got %+v, %v", *got, err)
	}
}

var badFiles = map[string]string{
	"\nmax-sise = '1G'":                      `line 2: unknown key "max-sise"; the nearest is "max-size"`,
	"cache = 'c'":                            `the nearest is "cache-dir"`,
	"config = 'other.toml'":                  `unknown key "config"`,
	"max-size = '1G'\nmax_size = '2G'":       "line 2: max-size is already set on line 1",
	"max-size = 2GiB":                        `as in max-size = "2GiB"`,
	"max-size = ":                            "line 1",
	"max-size =\u00a0'1G'":                   "line 1, column 11: a no-break space",
	"max-size = 100":                         "the least is 8MiB",
	"max-size = ['1G']":                      "takes a single value",
	"[mount]":                                `line 1: unknown table "mount"`,
	"read-only = 'perhaps'":                  "choose true or false",
	"cache-dir = ''":                         "the path is empty",
	"cache-dir = '${LARDER_NOT_SET}/c'":      `"LARDER_NOT_SET" is not set`,
	"key-file = 'k'\nask-passphrase = true":  "choose one",
	"memory = " + strings.Repeat("[", 5_000): "brackets",
}

func TestBadFileNamesTheCause(t *testing.T) {
	for text, want := range badFiles {
		if _, err := load(t, t.TempDir(), text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q: got %v, want %q", text, err, want)
		}
	}
}

func TestSizes(t *testing.T) {
	const refused = 0
	for text, want := range map[string]int64{
		"500M": 500e6, "1.5 GB": 1.5e9, "2gib": 2 << 30, " 8\u00a0MiB ": 8 << 20, "8388608": 8 << 20,
		"8388607": refused, "": refused, "-1G": refused, "1,5G": refused, "99EiB": refused, "1G2": refused, "NaN": refused,
	} {
		var got int64
		if err := (sizeValue{&got, tree.MinSize}).Set(text); got != want || (err != nil) != (want == refused) {
			t.Errorf("%q: got %d, %v; want %d", text, got, err, want)
		}
	}
}

// A change here would part users from their caches.
func TestDefaultCacheDirIsFixed(t *testing.T) {
	t.Setenv("XDG_DATA_HOME", "relative, so ignored")
	t.Setenv("HOME", "/home/me")
	const want = "/home/me/.local/share/larder/my_files-d99ab0edffb42941"
	if got, err := DefaultCacheDir("/mnt/my files"); got != want || err != nil {
		t.Errorf("got %s, %v; want %s", got, err, want)
	}
}

func FuzzFile(f *testing.F) {
	f.Add(everyKind)
	for text := range badFiles {
		f.Add(text)
	}
	dir := f.TempDir()
	f.Fuzz(func(t *testing.T, text string) {
		s, err := load(t, dir, text)
		if err == nil && (s.MaxSize < tree.MinSize || s.Memory < tree.MinMemory || (s.CacheDir != "" && !filepath.IsAbs(s.CacheDir))) {
			t.Errorf("accepted %+v", *s)
		}
	})
}
