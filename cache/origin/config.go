package origin

import (
	"errors"
	"fmt"
	"path"
	"strings"
	"time"

	"github.com/larderfs/larder/internal/fetch"
)

// patience lets a read fail within 30 s, though the kernel tries it twice.
const patience = 10 * time.Second

// Config is the settings of an origin.
type Config struct {
	// Source is s3://BUCKET/PREFIX?…, an absolute path, or an HTTP base URL.
	Source string `toml:"source"`
	// Headers are sent to a web server.
	Headers map[string]string `toml:"headers"`
	// TTL is how long the source's last answer is trusted. 0 asks at every open.
	TTL time.Duration `toml:"ttl"`
	// Folders are names or patterns, between commas. Where the source will not confirm one, it is a folder, whatever its ending.
	Folders string `toml:"folders"`
}

func (c Config) folders() []string {
	patterns := strings.Split(c.Folders, ",")
	for i, pattern := range patterns {
		patterns[i] = strings.Trim(pattern, " /")
	}
	return patterns
}

// Defaults returns the settings that need not be given.
func Defaults() Config { return Config{TTL: time.Minute} }

// Check touches nothing, and its errors quote no secret.
func (c Config) Check() error {
	_, err := c.fetcher()
	return err
}

func (c Config) fetcher() (*fetch.Source, error) {
	if c.TTL < 0 {
		return nil, errors.New(`ttl is negative; give a time such as "1m", or "0s" to ask at every open`)
	}
	for _, pattern := range c.folders() {
		if _, err := path.Match(pattern, ""); err != nil || strings.Contains(pattern, "/") {
			return nil, fmt.Errorf(`folders holds %q, which is not one name or a pattern for one; write it like "three.js, *.io"`, pattern)
		}
	}
	return fetch.Open(c.Source, fetch.Options{Headers: c.Headers, Patience: patience})
}
