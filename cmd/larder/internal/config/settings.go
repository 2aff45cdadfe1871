// Package config turns flags and a config file into the settings of a mount.
package config

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"time"

	"github.com/spf13/pflag"

	"github.com/larderfs/larder/cache/tree"
)

// Settings is all that the user can choose for a mount. Paths are absolute, or empty if not given.
type Settings struct {
	CacheDir      string
	MaxSize       int64
	Memory        int64
	Remote        string
	UploadLimit   int64
	Poll          Duration
	HostName      string
	SingleWriter  bool
	WhenFull      string
	KeyFile       string
	AskPassphrase bool
	ReadOnly      bool
	Salvage       bool
	AllowOther    bool
	Foreground    bool
	Metrics       string
	LogLevel      string
	ConfigFile    string
	Sources       []Source
}

// The values of Settings.WhenFull.
const (
	Refuse = "refuse"
	Evict  = "evict"
)

const (
	configFlag = "config"
	minPoll    = 10 * time.Millisecond
)

// Flags declares the settings in flags, at their defaults.
func Flags(flags *pflag.FlagSet) *Settings {
	s := &Settings{MaxSize: tree.DefaultMaxSize, Memory: tree.DefaultMemory, Poll: Duration(tree.DefaultPoll), WhenFull: Refuse, LogLevel: "info"}
	flags.SortFlags = false
	flags.Var(pathValue{&s.CacheDir}, "cache-dir", "keep all local state in `DIR` (default: one for each mount point under $XDG_DATA_HOME/larder)")
	flags.Var(sizeValue{&s.MaxSize, tree.MinSize}, "max-size", "the cache folder never takes more than `SIZE`")
	flags.Var(sizeValue{&s.Memory, tree.MinMemory}, "memory", "use `SIZE` for the memory tier and all buffers")
	flags.Var(remoteValue{&s.Remote}, "remote",
		"keep everything at `URL`: a folder, or s3://BUCKET/PREFIX?endpoint=URL&region=R; the cache remembers it")
	flags.Var(rateValue{&s.UploadLimit}, "upload-limit", "send at most `RATE`, such as 5M or 500KiB/s (default: no limit)")
	flags.Var(&s.Poll, "poll", "look for other machines' changes every `D`; 0s looks only when sending, and at \"larder sync\"")
	flags.StringVar(&s.HostName, "host-name", "", "call this machine `NAME` in conflict copies and for gc --abandon (default: its host name)")
	flags.BoolVar(&s.SingleWriter, "single-writer", false, "promise that no other machine writes, for a store without create-only PUTs")
	flags.Var(choiceValue{&s.WhenFull, []string{Refuse, Evict}}, "when-full",
		"with no remote, give \"no space left\", or delete the least recently used files")
	flags.Var(pathValue{&s.KeyFile}, "key-file", "read the secret from `FILE` (default: $LARDER_PASSPHRASE, else a key generated under $XDG_CONFIG_HOME/larder)")
	flags.BoolVar(&s.AskPassphrase, "ask-passphrase", false, "ask for the secret")
	for _, k := range kinds {
		flags.Var(&sourcesValue{}, k.flag, k.usage+"; repeatable")
	}
	flags.Var(pathValue{&s.ConfigFile}, configFlag, "read these flags from a TOML `FILE`; the command line wins")
	flags.BoolVar(&s.ReadOnly, "read-only", false, "refuse all changes")
	flags.BoolVar(&s.Salvage, "salvage", false, "mount a damaged cache read-only, to copy out what is left")
	flags.BoolVar(&s.AllowOther, "allow-other", false, "let other users in, as far as each file's mode allows")
	flags.BoolVar(&s.Foreground, "foreground", false, "stay until unmounted")
	flags.Var(addressValue{&s.Metrics}, "metrics", "serve Prometheus metrics at `ADDR`, such as 127.0.0.1:9567")
	flags.Var(choiceValue{&s.LogLevel, []string{"debug", "info", "warn", "error"}}, "log-level", "log from `LEVEL` up: debug, info, warn or error")
	return s
}

// Complete adds the config file, if one is named, below the flags that were given.
func (s *Settings) Complete(flags *pflag.FlagSet) (err error) {
	if flags.Changed("remote") {
		if s.Remote, err = resolveRemote(s.Remote, "."); err != nil {
			return fmt.Errorf("--remote: %w", err)
		}
	}
	for _, k := range kinds {
		for _, text := range flags.Lookup(k.flag).Value.(*sourcesValue).given {
			if err := s.addNamed(&k, text); err != nil {
				return fmt.Errorf("--%s: %w", k.flag, err)
			}
		}
	}
	// A secret chosen on the command line replaces the file's, of either kind.
	keyFile, ask := s.KeyFile, s.AskPassphrase
	if s.ConfigFile != "" {
		if err := s.applyFile(flags); err != nil {
			return fmt.Errorf("config file %s: %w", s.ConfigFile, err)
		}
	}
	if keyFile != "" || ask {
		s.KeyFile, s.AskPassphrase = keyFile, ask
	}
	if s.KeyFile != "" && s.AskPassphrase {
		return errors.New("key-file and ask-passphrase both give the secret; choose one")
	}
	if s.Poll > 0 && time.Duration(s.Poll) < minPoll {
		return fmt.Errorf("poll must be at least %s, or 0s", minPoll)
	}
	s.ReadOnly = s.ReadOnly || s.Salvage
	return s.checkSources()
}

// Level is the log level.
func (s *Settings) Level() (level slog.Level) {
	_ = level.UnmarshalText([]byte(s.LogLevel)) // the flag takes only what this does
	return level
}

func checkAddress(address string) error {
	_, port, err := net.SplitHostPort(address)
	if err == nil {
		_, err = net.LookupPort("tcp", port)
	}
	if err != nil || port == "" {
		return errors.New("it is not HOST:PORT; try 127.0.0.1:9567")
	}
	return nil
}
