package paged

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/larderfs/larder/internal/web"
)

// Style is how an API is paged through.
type Style string

// The styles. Links and cursors form a chain, which can only be followed from its start.
const (
	ByPage   Style = "page"
	ByOffset Style = "offset"
	ByLink   Style = "link"
	ByCursor Style = "cursor"
	// Whole has no pages: one reply holds the list.
	Whole Style = "whole"
)

// The defaults of page-param, size-param and total.
const (
	DefaultPageParam = "page"
	DefaultSizeParam = "perPage"
	DefaultTotal     = "header:X-Total-Count"
)

// Learnt is what probes and replies have shown of an API.
type Learnt struct {
	Style     Style `json:"style,omitempty"`
	FirstPage *int  `json:"first_page,omitempty"`
	// Cap is the most items that a reply will hold.
	Cap int `json:"cap,omitempty"`
	// Fixed is the one size to ask for, where the server will not give a page of ours.
	Fixed int `json:"fixed_size,omitempty"`
	// Gaps says that an offset counts items that replies leave out.
	Gaps    bool `json:"gaps,omitempty"`
	NoTotal bool `json:"no_total,omitempty"`

	PageParam string `json:"page_param,omitempty"`
	SizeParam string `json:"size_param,omitempty"`
	Items     string `json:"items,omitempty"`
}

func (l Learnt) isComplete() bool { return l.Style != "" && (l.Style != ByPage || l.FirstPage != nil) }
func (l Learnt) isChain() bool    { return l.Style == ByLink || l.Style == ByCursor }

func (o Options) checkHTTP() error {
	if _, err := web.ParseURL(o.Source); err != nil {
		return fmt.Errorf("source: %w", err)
	}
	if err := web.CheckHeaders(o.Headers); err != nil {
		return fmt.Errorf("headers: %w", err)
	}
	place, name, _ := strings.Cut(o.Total, ":")
	params := slices.DeleteFunc([]string{o.PageParam, o.SizeParam, o.FromParam, o.ToParam}, func(p string) bool { return p == "" })
	switch {
	case !slices.Contains([]Style{"", ByPage, ByOffset, ByLink, ByCursor, Whole}, o.Style):
		return fmt.Errorf("style is %q; choose page, offset, link, cursor or whole, or leave it out", o.Style)
	case o.Total != "" && o.Total != "none" && (place != "header" && place != "body" || strings.TrimSpace(name) == ""):
		return errors.New(`total must be "header:NAME", "body:PATH" or "none"`)
	case o.PageParam == "":
		return errors.New("page-param is empty; give the name of the parameter that takes the page, the offset or the cursor")
	case len(slices.Compact(slices.Sorted(slices.Values(params)))) < len(params):
		return errors.New("page-param, size-param, from-param and to-param must all differ")
	case o.FirstPage != nil && (*o.FirstPage < 0 || *o.FirstPage > 1):
		return errors.New("first-page must be 0 or 1, or be left out")
	case o.Next != "" && o.Style != "" && o.Style != ByCursor && o.Style != ByLink:
		return fmt.Errorf("next is for the cursor style, not %q; take one of them out", o.Style)
	}
	return nil
}

// api is a list behind HTTP.
type api struct {
	Options
	client   *web.Client
	requests atomic.Int64
	// alone is held by a probe, and by whoever follows a chain for pages, since the next would go the same way.
	alone chan struct{}
	// telling keeps the calls of Learn in order.
	telling sync.Mutex

	mu     sync.Mutex
	learnt Learnt
	// largest is the most items that were asked for and came.
	largest   int
	itemBytes int
	latest    List
	recent    []fingerprint
	stops     []stop
}

func openAPI(o Options) (*api, error) {
	client, err := web.New(o.Source, web.Options{Headers: o.Headers})
	if err != nil {
		return nil, err
	}
	return &api{Options: o, client: client, alone: make(chan struct{}, 1), learnt: o.given(o.Learnt)}, nil
}

// given puts the settings above what was learnt.
func (o Options) given(l Learnt) Learnt {
	l.Style, l.FirstPage = cmp.Or(o.Style, l.Style, o.impliedStyle()), cmp.Or(o.FirstPage, l.FirstPage)
	return l
}

func (o Options) impliedStyle() Style {
	name := strings.ToLower(o.PageParam)
	has := func(part string) bool { return strings.Contains(name, part) }
	switch {
	case o.Next != "", has("cursor"), has("token"):
		return ByCursor
	case has("offset"), has("skip"):
		return ByOffset
	}
	return ""
}

func (a *api) Requests() int64 { return a.requests.Load() }

func (a *api) Close() error {
	a.client.Close()
	return nil
}

func (a *api) Filters() bool {
	return a.FromParam != "" && a.ToParam != "" && !a.known().NoTotal
}

func (a *api) known() Learnt {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.learnt
}

func (a *api) learn(change func(*Learnt)) {
	a.telling.Lock()
	defer a.telling.Unlock()
	a.mu.Lock()
	before := a.learnt
	change(&a.learnt)
	after := a.learnt
	a.mu.Unlock()
	if after != before && a.Learn != nil {
		a.Learn(after)
	}
}

func (a *api) beAlone(ctx context.Context) (done func(), err error) {
	select {
	case a.alone <- struct{}{}:
		return func() { <-a.alone }, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// freshTotal is the total, unless the TTL has passed since it was seen.
func (a *api) freshTotal() int {
	a.mu.Lock()
	defer a.mu.Unlock()
	if time.Since(a.latest.Asked) >= a.TTL {
		return Unknown
	}
	return a.latest.Total
}

func (a *api) Count(ctx context.Context, until string) (int, error) {
	w, err := a.start(ctx, Scan{To: until})
	if err != nil {
		return 0, err
	}
	if until == "" && w.probed != nil {
		return w.probed.Total, nil
	}
	r, err := w.askFirst(1)
	switch {
	case err != nil:
		return 0, err
	case r.Total == Unknown && len(r.items) == 0 && r.next == "" && (until != "" || !w.plan.NoTotal):
		return 0, nil // some servers send no total with no items
	}
	return r.Total, nil
}

// maxRestarts is how often a page that takes several replies starts again, because the list changed between them.
const maxRestarts = 3

func (a *api) Pages(ctx context.Context, first, last int, got func(Page)) (beyond int, err error) {
	w, err := a.start(ctx, Scan{})
	if err != nil {
		return 0, err
	}
	if w.resumes = w.plan.isChain(); w.resumes {
		done, err := a.beAlone(ctx)
		if err != nil {
			return 0, err
		}
		defer done()
	}
	size := a.PageSize
	c, from, restarts := cutter{size: size, got: got, at: -1}, (first-1)*size, 0
	for {
		b, err := w.read(want{at: max(from, c.at), until: last * size, step: size})
		if err != nil {
			return 0, err
		}
		if midPage := c.at > 0 && c.at%size != 0; midPage && b.Total != c.page.List.Total && restarts < maxRestarts {
			from, c.at, restarts = max(from, c.at-c.at%size), -1, restarts+1
			continue
		}
		if c.at < b.start {
			c.at = (b.start + size - 1) / size * size
		}
		for c.at < b.end {
			if err := c.add(b.item(c.at), b.List); err != nil {
				return 0, err
			}
		}
		if b.last {
			return min(c.finish(), (b.end+size-1)/size+1), nil
		}
		if c.at >= last*size {
			return 0, nil
		}
	}
}

// withParams keeps the URL's own parameters as they were written, but for those of the same names.
func withParams(u *url.URL, params [][2]string) *url.URL {
	params = slices.DeleteFunc(params, func(p [2]string) bool { return p[0] == "" || p[1] == "" })
	parts := slices.DeleteFunc(strings.Split(u.RawQuery, "&"), func(part string) bool {
		name, _, _ := strings.Cut(part, "=")
		name, _ = url.QueryUnescape(name)
		return part == "" || slices.ContainsFunc(params, func(p [2]string) bool { return p[0] == name })
	})
	for _, p := range params {
		parts = append(parts, url.QueryEscape(p[0])+"="+url.QueryEscape(p[1]))
	}
	u.RawQuery = strings.Join(parts, "&")
	return u
}
