package config

import (
	"errors"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/larderfs/larder/cache/tree"
	"github.com/larderfs/larder/cache/view"
)

// sample has a field of each type that a source's settings may have.
type sample struct {
	view.Source
	Address   string            `toml:"source"`
	Headers   map[string]string `toml:"headers"`
	FirstPage *int              `toml:"first-page"`
	PageSize  int               `toml:"page-size"`
	Ratio     float64           `toml:"min-valid-ratio"`
	Inclusive bool              `toml:"from-inclusive"`
	TTL       time.Duration     `toml:"ttl"`
}

func (s sample) Check() error {
	if s.PageSize < 1 {
		return errors.New("page-size is at least 1")
	}
	return nil
}

func useSampleKind(t *testing.T) {
	before := kinds
	t.Cleanup(func() { kinds = before })
	kinds = []kind{kindOf("pages", "pages", "", func() sample { return sample{PageSize: 12} },
		func(_ *tree.Tree, _ string, s sample) (sample, error) { return s, nil })}
}

func TestSourceInEveryForm(t *testing.T) {
	useSampleKind(t)
	t.Setenv("TOKEN", "s3cret")
	dir := t.TempDir()
	const url = "https://a.example/t?x=1"
	plain := sample{Address: url, PageSize: 12}
	withHeader := sample{Address: url, PageSize: 12, Headers: map[string]string{"api_Token": "s3cret"}}
	for _, c := range []struct {
		text string
		args []string
		want sample
	}{
		{"", []string{"--pages", "t=" + url}, plain},
		{"pages = 't=" + url + "'", nil, plain},
		{"pages = ['t=" + url + "']", nil, plain},
		{"[pages]\nt = '" + url + "'", nil, plain},
		{"pages.t = { source = '" + url + "', headers = { api_Token = '${TOKEN}' } }", nil, withHeader},
		{"[pages.t]\nsource = '" + url + "'\n[pages.t.headers]\napi_Token = '${TOKEN}'", nil, withHeader},
		{"[pages.t]\nsource = '${NOT_SET}'\nheaders.api_Token = '${TOKEN}'", []string{"--pages", "t=" + url}, withHeader},
		{
			"[pages.t]\nsource = 'cards.json'\nfirst_page = 0\npage-size = 1_000\nmin-valid-ratio = 0.5\nfrom-inclusive = true\nTTL = '1d 5m'", nil,
			sample{Address: dir + "/cards.json", FirstPage: new(0), PageSize: 1000, Ratio: 0.5, Inclusive: true, TTL: day + 5*time.Minute},
		},
	} {
		s, err := load(t, dir, c.text, c.args...)
		if err != nil || len(s.Sources) != 1 || s.Sources[0].String() != "pages/t" {
			t.Fatalf("%q: got %v, %v", c.text, s.Sources, err)
		}
		if got, err := s.Sources[0].Open(nil); err != nil || !reflect.DeepEqual(got, c.want) {
			t.Errorf("%q: got %+v, %v; want %+v", c.text, got, err, c.want)
		}
	}
}

func TestBadSourceNamesTheCauseAndNoSecret(t *testing.T) {
	useSampleKind(t)
	const table = "[pages.t]\nsource = 'http://u:s3cret@h'\n"
	check := func(want, text string, args ...string) {
		t.Helper()
		if _, err := load(t, t.TempDir(), text, args...); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "s3cret") {
			t.Errorf("%q %q: got %v, want %q", text, args, err, want)
		}
	}
	check(`line 3: unknown key "page-sise"; the nearest is "page-size"`, table+"page-sise = 5")
	check("line 3: unknown key \"max-size\" in this table; move it above", table+"max-size = '1G'")
	check(`line 3: ttl = "60": it is not a length of time`, table+"ttl = 60")
	check(`line 4: page-size = "1.5": it is not a whole number`, table+"\npage-size = 1.5")
	check("pages/t: page-size is at least 1", table+"page-size = 0")
	check("headers is a table", table+"headers = 'Token: s3cret'")
	check("takes a single value", table+"ttl = ['1s']")
	check("pages.t.source is already set on line 2", table+"source = 'http://u:s3cret@h'")
	check("pages/t has no source", "[pages.t]")
	check("line 2: the table needs a name", "[pages]\nsource = 'http://u:s3cret@h'")
	check("single brackets", "[[pages]]")
	check("a source's name", "[pages.'a/b']")
	check("a source's name", "", "--pages", "..=x")
	check("write NAME=SOURCE", "", "--pages", "http://u:s3cret@h/?a=b")
	check("neither a URL nor a path", "", "--pages", "t=mongodb:/u:s3cret@h")
	check("given twice", "", "--pages", "t=a", "--pages", "t=b")
}
