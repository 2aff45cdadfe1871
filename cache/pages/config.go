package pages

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/larderfs/larder/cache/internal/mirror"
	"github.com/larderfs/larder/internal/mongo"
	"github.com/larderfs/larder/internal/paged"
)

// Policy says which pages are fetched ahead, and which are kept.
type Policy string

// The policies.
const (
	// Adaptive follows the reader's direction and pace, and keeps what there is room for.
	Adaptive Policy = "adaptive"
	// Forward keeps a window of pages that slides ahead of the reader.
	Forward Policy = "forward"
	// History keeps the pages that were left last, and fetches only on a miss.
	History Policy = "history"
)

// Config describes a source. Start from [Defaults]; docs/pages.md explains each setting.
type Config struct {
	// Source is an HTTP URL, a MongoDB URI, or the path of a JSON or JSON Lines file.
	Source string `toml:"source"`
	// Collection is for MongoDB.
	Collection string `toml:"collection"`
	// Headers go only to the source's own host.
	Headers map[string]string `toml:"headers"`
	// Style is "page", "offset", "link", "cursor" or "whole". If it is empty, the first reply tells.
	Style string `toml:"style"`
	// PageParam names the parameter for the page, the offset or the cursor.
	PageParam string `toml:"page-param"`
	// SizeParam names the parameter for the number of items.
	SizeParam string `toml:"size-param"`
	// FirstPage is the number of the source's first page. If it is nil, a probe finds it.
	FirstPage *int `toml:"first-page"`
	// Total is "header:NAME", "body:PATH" or "none".
	Total string `toml:"total"`
	// Items is the path of the items in a reply. If it is empty, they are the body, or its only array.
	Items string `toml:"items"`
	// Next is the path of the next cursor, a token or a URL.
	Next string `toml:"next"`

	// PageSize is how many items a page file holds.
	PageSize int `toml:"page-size"`
	// Policy says which pages are fetched ahead, and which are kept.
	Policy Policy `toml:"policy"`
	// CachePages is how many pages [Forward] and [History] keep beside the current one.
	CachePages int `toml:"cache-pages"`
	// Threshold makes [Forward] fetch once no more pages than this are ahead.
	Threshold int `toml:"threshold"`
	// TTL is how long what was fetched is trusted. 0 asks at every open.
	TTL time.Duration `toml:"ttl"`
	// Retry is the pause after a failed fetch.
	Retry time.Duration `toml:"retry"`

	// ID is the path of what tells items apart.
	ID string `toml:"id"`
	// Modified is the path of an item's time. With ID, it turns range sync on.
	Modified string `toml:"modified"`
	// FromParam names the parameter for a lower bound of that time.
	FromParam string `toml:"from-param"`
	// FromInclusive says that the source also gives the items at that bound.
	FromInclusive bool `toml:"from-inclusive"`
	// ToParam names the parameter for an upper bound, which is inclusive.
	ToParam string `toml:"to-param"`
	// MaxChunks is the most ranges that are held.
	MaxChunks int `toml:"max-chunks"`
	// MinValidRatio is the share of a range's items that must still be in it, or it is the first to be merged.
	MinValidRatio float64 `toml:"min-valid-ratio"`
}

// Defaults lacks only a Source.
func Defaults() Config {
	return Config{
		PageParam: paged.DefaultPageParam, SizeParam: paged.DefaultSizeParam, Total: paged.DefaultTotal,
		PageSize: 12, Policy: Adaptive, CachePages: 8, Threshold: 2, TTL: 5 * time.Minute, Retry: 15 * time.Second,
		MaxChunks: mirror.DefaultMaxChunks, MinValidRatio: mirror.DefaultMinValidRatio,
	}
}

const (
	maxPageSize   = 10_000
	maxCachePages = 10_000
	// maxChunks keeps the ranges within a note.
	maxChunks = 100
)

// Check names the first setting that is wrong. It sends nothing.
func (c Config) Check() error {
	switch {
	case c.PageSize < 1 || c.PageSize > maxPageSize:
		return fmt.Errorf("page-size must be from 1 to %d", maxPageSize)
	case c.Policy != Adaptive && c.Policy != Forward && c.Policy != History:
		return fmt.Errorf("policy is %q; choose adaptive, forward or history", c.Policy)
	case c.CachePages < 0 || c.CachePages > maxCachePages:
		return fmt.Errorf("cache-pages must be from 0 to %d", maxCachePages)
	case c.Threshold < 0:
		return errors.New("threshold must be 0 or more")
	case c.TTL < 0:
		return errors.New("ttl must be 0s or more")
	case c.Retry <= 0:
		return errors.New(`retry must be over 0s, as in "15s"`)
	case c.MaxChunks < 1 || c.MaxChunks > maxChunks:
		return fmt.Errorf("max-chunks must be from 1 to %d", maxChunks)
	case !(c.MinValidRatio >= 0 && c.MinValidRatio <= 1):
		return errors.New("min-valid-ratio must be from 0 to 1")
	case c.Modified != "" && c.idPath() == "":
		return errors.New("modified needs id, the path of what tells items apart; set both, or neither")
	}
	return c.options().Check()
}

func (c Config) idPath() string {
	if c.ID == "" && c.Modified != "" && mongo.IsURI(c.Source) {
		return "_id"
	}
	return c.ID
}

func (c Config) options() paged.Options {
	return paged.Options{
		Source: c.Source, Collection: c.Collection, Headers: c.Headers, Style: paged.Style(c.Style),
		PageParam: c.PageParam, SizeParam: c.SizeParam, FirstPage: c.FirstPage, Total: c.Total, Items: c.Items, Next: c.Next,
		ID: c.idPath(), Modified: c.Modified, FromParam: c.FromParam, ToParam: c.ToParam, PageSize: c.PageSize, TTL: c.TTL,
	}
}

// keyPrefixes name what is kept by every setting that decides its content.
// That includes the headers, since another token may see another list.
func (c Config) keyPrefixes() (pages, items string) {
	sum := func(settings ...any) string {
		text, _ := json.Marshal(settings) // they are strings and numbers
		sum := sha256.Sum256(text)
		return hex.EncodeToString(sum[:12]) + "/"
	}
	if len(c.Headers) == 0 {
		c.Headers = nil
	}
	list := sum(c.Source, c.Collection, c.Headers, c.Style, c.PageParam, c.SizeParam, c.FirstPage, c.Total, c.Items, c.Next)
	return sum(list, c.PageSize), sum(list, c.idPath(), c.Modified, c.FromParam, c.ToParam, c.FromInclusive)
}
