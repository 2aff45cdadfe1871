package pages

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"hash/maphash"
	"io"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/larderfs/larder/cache/pages"
	"github.com/larderfs/larder/cache/tree"
	h "github.com/larderfs/larder/test/internal/harness"
)

func TestMain(m *testing.M) { h.Main(m) }

const pageSize = 12

// folder is a source as a reader sees it, on a mount or through the library.
type folder struct {
	t    testing.TB
	read func(name string) ([]byte, error)
	list func() []string
}

// info is info.json. It is declared anew here, so that a renamed key fails a test.
type info struct {
	Total                         *int
	Pages                         int
	Policy, Error                 string
	Hits, Misses, Waits, Requests int
	Reconnecting                  bool
	Ranges                        []string
	Learnt                        struct{ Cap int }
	Cached                        []struct {
		Page, Attempts   int
		Loading, Stale   bool
		RecentlyReloaded bool `json:"recently_reloaded"`
	}
}

func (f folder) info() (i info) {
	f.t.Helper()
	text, err := f.read("info.json")
	h.Check(f.t, err)
	h.Check(f.t, json.Unmarshal(text, &i))
	return i
}

func (f folder) await(what string, holds func(info) bool) (i info) {
	f.t.Helper()
	h.Eventually(f.t, func() error {
		if i = f.info(); !holds(i) {
			return fmt.Errorf("never %s: %+v", what, i)
		}
		return nil
	})
	return i
}

// settled waits until nothing is loading, and returns the pages that info.json lists.
func (f folder) settled() (numbers []int) {
	f.t.Helper()
	f.await("settled", func(i info) bool {
		numbers = nil
		for _, p := range i.Cached {
			if numbers = append(numbers, p.Page); p.Loading {
				return false
			}
		}
		return true
	})
	return numbers
}

func (f folder) page(number int) (items []string, err error) {
	text, err := f.read(fmt.Sprintf("%04d.json", number))
	if err != nil {
		return nil, err
	}
	var raw []json.RawMessage
	err = json.Unmarshal(text, &raw)
	for _, item := range raw {
		items = append(items, string(item))
	}
	return items, err
}

func (f folder) wantPage(number int, want []string) {
	f.t.Helper()
	if got, err := f.page(number); err != nil || !slices.Equal(got, want) {
		f.t.Fatalf("page %d: %v\ngot  %d: %.300s\nwant %d: %.300s", number, err, len(got), fmt.Sprint(got), len(want), fmt.Sprint(want))
	}
}

func (f folder) turn(s *server, numbers ...int) {
	f.t.Helper()
	for _, number := range numbers {
		f.wantPage(number, s.page(number, pageSize))
	}
}

func (f folder) wantNoPage(number int) {
	f.t.Helper()
	if got, err := f.page(number); !errors.Is(err, syscall.ENOENT) {
		f.t.Fatalf("page %d is past the end, but gave %d items and %v", number, len(got), err)
	}
}

// wantFailure reads a file, which must fail for a cause that info.json names.
func (f folder) wantFailure(name, cause string) {
	f.t.Helper()
	text, err := f.read(name)
	if got := f.info().Error; err == nil || errors.Is(err, syscall.ENOENT) || !strings.Contains(got, cause) {
		f.t.Fatalf("%s gave %.100q and %v; info.json says %q, and should name %q", name, text, err, got, cause)
	}
}

func (f folder) lines() []string {
	f.t.Helper()
	text, err := f.read("items.jsonl")
	h.Check(f.t, err)
	lines := strings.Split(string(text), "\n")
	h.Equal(f.t, "what follows the last line", lines[len(lines)-1], "")
	return lines[:len(lines)-1]
}

var seed = maphash.MakeSeed()

func sumOf(items []string) (sum uint64) {
	for _, item := range items {
		sum += maphash.String(seed, item)
	}
	return sum
}

// wantMirror allows any order.
func (f folder) wantMirror(want []string) {
	f.t.Helper()
	got := f.lines()
	if sumOf(got) != sumOf(want) {
		slices.Sort(got)
		missing := slices.DeleteFunc(slices.Clone(want), func(item string) bool { _, found := slices.BinarySearch(got, item); return found })
		f.t.Fatalf("items.jsonl has %d lines, want %d; missing: %.400s; %s", len(got), len(want), fmt.Sprint(missing), f.info().Error)
	}
}

func upTo(first, last int) (numbers []int) {
	for n := first; n <= last; n++ {
		numbers = append(numbers, n)
	}
	return numbers
}

// configure writes the table of the source "cards".
func configure(m *h.Mount, source string, settings ...string) {
	h.Write(m.T, m.Home+"/larder.toml", fmt.Appendf(nil, "[pages.cards]\nsource = %q\n%s\n", source, strings.Join(settings, "\n")))
}

func prepare(t testing.TB, source string, settings ...string) (*h.Mount, folder) {
	m := h.New(t)
	m.Flags, m.Binary = append(m.Flags, "--config", m.Home+"/larder.toml"), h.ReleaseBinary(t)
	configure(m, source, settings...)
	return m, folder{
		t:    t,
		read: func(name string) ([]byte, error) { return os.ReadFile(m.Path("pages/cards/" + name)) },
		list: func() []string { return h.Names(t, m.Path("pages/cards")) },
	}
}

func mount(t testing.TB, source string, settings ...string) (*h.Mount, folder) {
	t.Helper()
	m, f := prepare(t, source, settings...)
	m.Start()
	return m, f
}

func newTree(t testing.TB, o tree.Options) *tree.Tree {
	t.Helper()
	o.Secret = []byte("secret")
	store, err := tree.Open(t.TempDir(), o)
	h.Check(t, err)
	t.Cleanup(func() { h.Check(t, store.Close()) })
	return store
}

// settings are the defaults, and the least that a server's style needs.
func (s *server) settings() pages.Config {
	c := pages.Defaults()
	c.Source = s.url
	if s.style == "offset" || s.style == "cursor" {
		c.PageParam = s.style
	}
	if s.noTotal && s.fixed > 0 { // one reply of 20 items with no link could as well be a first page
		c.Style = map[string]string{"link": "link", "url": "cursor"}[s.style]
	}
	return c
}

// open uses a source with no mount, under the test's name.
func open(t testing.TB, store *tree.Tree, c pages.Config) folder {
	t.Helper()
	source, err := pages.Open(store, t.Name(), c)
	h.Check(t, err)
	t.Cleanup(func() { h.Check(t, source.Close()) })
	ctx := context.Background()
	read := func(name string) (text []byte, err error) {
		file, err := source.Open(ctx, name)
		if err != nil {
			return nil, err
		}
		defer file.Close()
		for buffer := make([]byte, max(file.Info().Size+1, 16<<10)); err == nil; {
			var n int
			n, err = file.ReadAt(ctx, buffer, int64(len(text)))
			text = append(text, buffer[:n]...)
		}
		if errors.Is(err, io.EOF) {
			err = nil
		}
		return text, err
	}
	return folder{t: t, read: read, list: func() (names []string) {
		entries, err := source.List(ctx, "")
		h.Check(t, err)
		for _, e := range entries {
			names = append(names, e.Name)
		}
		return names
	}}
}
