package query

import (
	"errors"
	"strings"
	"time"

	"github.com/larderfs/larder/internal/mongo"
)

// Config describes a source. Start from [Defaults].
type Config struct {
	// Source is mongodb://…/DB, mongodb+srv://…/DB, or a folder of exports.
	Source string `toml:"source"`
	// TTL is how long an answer is used before the source is asked again.
	TTL time.Duration `toml:"ttl"`
	// MaxQueries and MaxDocuments bound what is kept of all collections together. 0 is no bound.
	MaxQueries   int   `toml:"max-queries"`
	MaxDocuments int64 `toml:"max-documents"`
}

// Defaults lacks only the source.
func Defaults() Config { return Config{TTL: 5 * time.Minute} }

// Check names the first setting that is wrong. It asks no server, and repeats no secret.
func (c Config) Check() error {
	switch {
	case c.TTL < 0:
		return errors.New("ttl cannot be negative; 0s asks the source at every open")
	case c.MaxQueries < 0:
		return errors.New("max-queries cannot be negative; 0 is no limit")
	case c.MaxDocuments < 0:
		return errors.New("max-documents cannot be negative; 0 is no limit")
	case mongo.IsURI(c.Source):
		return mongo.CheckURI(c.Source)
	case c.Source == "" || strings.Contains(c.Source, "://"):
		return errors.New("source must be mongodb://HOST/DB, mongodb+srv://HOST/DB, or a folder of exports")
	}
	return checkExports(c.Source)
}
