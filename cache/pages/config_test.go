package pages

import (
	"math"
	"strings"
	"testing"
)

func TestCheckNamesTheSettingAndNoSecret(t *testing.T) {
	for setting, change := range map[string]func(*Config){
		"source":          func(c *Config) { c.Source = "ftp://u:s3cret@host/" },
		"collection":      func(c *Config) { c.Source = "mongodb://u:s3cret@host/db" },
		"headers":         func(c *Config) { c.Headers = map[string]string{"a": "s3cret\n"} },
		"style":           func(c *Config) { c.Style = "pages" },
		"page-param":      func(c *Config) { c.PageParam = "" },
		"from-param":      func(c *Config) { c.FromParam = c.SizeParam },
		"first-page":      func(c *Config) { c.FirstPage = new(-1) },
		"total":           func(c *Config) { c.Total = "meta.total" },
		"next":            func(c *Config) { c.Style, c.Next = "offset", "next" },
		"page-size":       func(c *Config) { c.PageSize = 0 },
		"policy":          func(c *Config) { c.Policy = "lru" },
		"cache-pages":     func(c *Config) { c.CachePages = -1 },
		"threshold":       func(c *Config) { c.Threshold = -1 },
		"ttl":             func(c *Config) { c.TTL = -1 },
		"retry":           func(c *Config) { c.Retry = 0 },
		"needs id":        func(c *Config) { c.Modified = "at" },
		"max-chunks":      func(c *Config) { c.MaxChunks = 0 },
		"min-valid-ratio": func(c *Config) { c.MinValidRatio = math.NaN() },
	} {
		c := Defaults()
		c.Source = "https://u:s3cret@example.com/cards"
		if err := c.Check(); err != nil {
			t.Fatal(err)
		}
		change(&c)
		if err := c.Check(); err == nil || !strings.Contains(err.Error(), setting) || strings.Contains(err.Error(), "s3cret") {
			t.Errorf("%s: %v", setting, err)
		}
	}
}
