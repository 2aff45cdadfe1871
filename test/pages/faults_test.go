package pages

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/larderfs/larder/cache/pages"
	"github.com/larderfs/larder/cache/tree"
	h "github.com/larderfs/larder/test/internal/harness"
)

func TestASilentCapIsLearnt(t *testing.T) {
	// With 110 items, the capped second reply is as long as the true one would be.
	for _, count := range []int{110, 500} {
		s := serve(t, count, quirks{capAt: 50})
		_, f := mount(t, s.url, `policy = "forward"`, "first-page = 0")
		f.turn(s, 6, 10, 1)
		h.Equal(t, "cap", f.info().Learnt.Cap, 50)
		f.settled()
		sent := len(s.requests())
		f.turn(s, upTo(1, count/pageSize)...)
		for _, r := range s.requests()[sent:] {
			if size, _ := strconv.Atoi(r.query.Get("perPage")); size > 50 {
				t.Errorf("the cap was passed again: %s", s.asked())
			}
		}
	}
}

func TestNoPageComesTwiceWherePageZeroIsPageOne(t *testing.T) {
	s := serve(t, 100, quirks{fromOne: 1})
	m, f := mount(t, s.url, `policy = "history"`)
	f.turn(s, 1, 2, 9)
	m.Remount()
	sent := s.asked()
	f.turn(s, 5)
	h.Equal(t, "requests once the probe is remembered", s.asked(), sent+" (5,12)")

	configure(m, s.url, `policy = "history"`, "first-page = 0")
	m.Remount()
	f.turn(s, 1)
	f.wantFailure("0002.json", "`first-page`")
}

func TestTheTrueEndIsFoundWithNoTotal(t *testing.T) {
	store := newTree(t, tree.Options{})
	for _, style := range []string{"", "offset", "link", "cursor"} {
		for _, pastEnd := range []int{0, 204, 400} {
			for _, policy := range []pages.Policy{pages.Adaptive, pages.Forward, pages.History} {
				t.Run(fmt.Sprint(style, pastEnd, policy), func(t *testing.T) {
					s := serve(t, 130, quirks{style: style, pastEnd: pastEnd, noTotal: true})
					s.hidden = map[int]bool{15: true, 20: true}
					for id := 49; id <= 60; id++ {
						s.hidden[id] = true
					}
					c := s.settings()
					c.Policy = policy
					f := open(t, store, c)
					h.Equal(t, "names at first", fmt.Sprint(f.list()), "[0001.json info.json items.jsonl]")
					var all []string
					last := 0
					for ; last < 20; last++ {
						items, err := f.page(last + 1)
						if all = append(all, items...); err != nil {
							break
						}
					}
					f.wantNoPage(last + 1)
					if !slices.Equal(all, s.items()) || len(f.list()) != last+2 {
						t.Errorf("%d pages hold %d items, and %d names are listed; %s", last, len(all), len(f.list()), s.asked())
					}
					f.wantMirror(s.items())
				})
			}
		}
	}
}

func TestAServerThatRepeatsItsLastPageHasAnEnd(t *testing.T) {
	s := serve(t, 100, quirks{pastEnd: 1, noTotal: true})
	f := open(t, newTree(t, tree.Options{}), s.settings())
	f.turn(s, upTo(1, 9)...)
	f.wantNoPage(10)
	f.wantMirror(s.items())
}

func TestAChangedTotalMarksCachedPagesStale(t *testing.T) {
	for _, style := range []string{"", "link"} {
		s := serve(t, 200, quirks{style: style})
		m, f := mount(t, s.url, `policy = "history"`)
		f.turn(s, 1, 2)
		s.change(func() { s.cards = slices.Insert(s.cards, 0, card{s.tick(), s.clock}) })
		f.turn(s, 3)
		m.Remount()
		f.turn(s, 2, 1)
		i := f.info()
		h.Equal(t, "total and reload", fmt.Sprint(*i.Total, i.Cached[0].RecentlyReloaded), "201 true")
	}
}

func wantGaps(t *testing.T, requests []request, least time.Duration) {
	t.Helper()
	for i := 1; i < len(requests); i++ {
		if gap := requests[i].at.Sub(requests[i-1].at); gap < least {
			t.Errorf("request %d came %v after the one before, want at least %v", i, gap, least)
		}
	}
}

func attemptsOf(i info, page int) int {
	for _, p := range i.Cached {
		if p.Page == page {
			return p.Attempts
		}
	}
	return 0
}

func TestAFailedFetchIsTriedAgainEveryRetry(t *testing.T) {
	s := serve(t, 1000, quirks{})
	m, f := mount(t, s.url, `policy = "history"`, `retry = "200ms"`, `ttl = "0s"`)
	f.turn(s, 1)
	f.wantMirror(s.items())
	sent := len(s.requests())
	s.answer(http.StatusServiceUnavailable, "")
	f.await("tried thrice", func(i info) bool {
		f.wantFailure("0005.json", "503")
		f.turn(s, 1)
		return i.Reconnecting && attemptsOf(i, 5) >= 3
	})
	for page := 20; page < 60; page++ {
		f.wantFailure(fmt.Sprint(page, ".json"), "503")
	}
	f.turn(s, 1)
	f.wantMirror(s.items())
	h.Equal(t, "names", len(f.list()), 86)
	if !strings.Contains(m.Status().LastError, "503") {
		t.Errorf("status says %q", m.Status().LastError)
	}
	wantGaps(t, s.requests()[sent:], 200*time.Millisecond)
	s.heal()
	f.await("connected", func(i info) bool { return !i.Reconnecting && i.Error == "" })
	f.turn(s, 5, 20)
}

func TestOnePageThatFailsHoldsUpNoOther(t *testing.T) {
	s := serve(t, 1000, quirks{})
	s.before = func(w http.ResponseWriter, r *http.Request) bool {
		if r.FormValue("page") == "4" {
			w.WriteHeader(http.StatusInternalServerError)
		}
		return r.FormValue("page") == "4"
	}
	c := s.settings()
	c.Policy, c.Retry = pages.History, 20*time.Millisecond
	f := open(t, newTree(t, tree.Options{}), c)
	f.wantFailure("5.json", "500")
	h.Eventually(t, func() error { _, err := f.page(6); return err })
	f.await("tried again", func(i info) bool { return attemptsOf(i, 5) > 3 })
	f.turn(s, upTo(7, 30)...)
}

func TestRetryAfterIsHonoured(t *testing.T) {
	store := newTree(t, tree.Options{})
	for _, form := range []string{"seconds", "date"} {
		t.Run(form, func(t *testing.T) {
			s, now := serve(t, 100, quirks{}), time.Now().UTC()
			wait := map[string]string{"seconds": "1", "date": now.Add(time.Second).Format(http.TimeFormat)}[form]
			s.answer(http.StatusTooManyRequests, "", "Retry-After", wait, "Date", now.Format(http.TimeFormat))
			c := s.settings()
			c.Retry = time.Millisecond
			f := open(t, store, c)
			f.wantFailure("1.json", "429")
			f.wantFailure("9.json", "429")
			s.heal()
			f.await("connected", func(i info) bool { return !i.Reconnecting })
			wantGaps(t, s.requests()[:2], time.Second)
			f.turn(s, 1)
		})
	}
}

func TestARefusalIsTriedAgainOnlyAtAnOpen(t *testing.T) {
	s := serve(t, 100, quirks{token: "right"})
	_, f := mount(t, s.url, `retry = "1ms"`)
	for opens := 1; opens <= 3; opens++ {
		f.wantFailure("0001.json", "401")
		time.Sleep(50 * time.Millisecond)
		h.Equal(t, "requests and attempts", fmt.Sprint(len(s.requests()), attemptsOf(f.info(), 1)), fmt.Sprint(opens, opens))
	}
	s.change(func() { s.token = "" })
	f.turn(s, 1)
	h.Equal(t, "error", f.info().Error, "")
}

func TestABadReplyNamesItsCauseAndIsNeverCached(t *testing.T) {
	store := newTree(t, tree.Options{})
	same := `[` + strings.Join(serve(t, 12, quirks{}).items(), ",") + `]`
	for name, c := range map[string]struct {
		body, cause string
		header      []string
		change      func(*pages.Config)
	}{
		"login page":     {body: "<!doctype html><form>", cause: "HTML"},
		"empty":          {body: "", cause: "not JSON"},
		"cut short":      {body: `[{"a":1},{"a"`, cause: "not JSON"},
		"Latin-1":        {body: "[\"caf\xe9\"]", cause: "UTF-8"},
		"no array":       {body: `{"message":"no"}`, cause: "`items`"},
		"only errors":    {body: `{"errors":["no"]}`, cause: "`items`"},
		"two arrays":     {body: `{"a":[1],"b":[2]}`, cause: "`items`"},
		"wrong items":    {body: `{"a":[1]}`, cause: "`items`", change: func(c *pages.Config) { c.Items = "b" }},
		"wrong total":    {body: `{"a":[1]}`, cause: "`total`", change: func(c *pages.Config) { c.Total = "body:count" }},
		"wordy total":    {body: `[1]`, cause: "`total`", header: []string{"X-Total-Count", "many"}},
		"pages ignored":  {body: same, cause: "`page-param`", header: []string{"X-Total-Count", "99"}},
		"wrong next":     {body: `{"a":[1]}`, cause: "`next`", header: []string{"X-Total-Count", "9"}, change: func(c *pages.Config) { c.Next = "b" }},
		"link to a file": {body: `[1]`, cause: "`next`", header: []string{"Link", `<file:///cards>; rel=next`}},
		"too deep":       {body: strings.Repeat("[", 1<<20), cause: "over 256 deep"},
		"too large":      {body: "[" + strings.Repeat(" ", 33<<20) + "]", cause: "over 32 MiB"},
	} {
		t.Run(name, func(t *testing.T) {
			s := serve(t, 0, quirks{})
			s.answer(http.StatusOK, c.body, c.header...)
			config := s.settings()
			if c.change != nil {
				c.change(&config)
			}
			f := open(t, store, config)
			f.wantFailure("0001.json", c.cause)
			f.wantFailure("items.jsonl", c.cause)
			if p := f.info().Cached[0]; p.Attempts != 1 {
				t.Errorf("page 1 is %+v", p)
			}
		})
	}
}

func TestAChainThatIsDescribedWronglyIsNotCutShort(t *testing.T) {
	store := newTree(t, tree.Options{})
	for setting, c := range map[string]struct {
		style  string
		change func(*pages.Config)
	}{
		"`page-param`": {"cursor", func(c *pages.Config) { c.PageParam = "page" }},
		"`next`":       {"cursor", func(c *pages.Config) { c.Next = "meta.after" }},
		"`style`":      {"", func(c *pages.Config) { c.Style = "link" }},
	} {
		t.Run(setting, func(t *testing.T) {
			config := serve(t, 1000, quirks{style: c.style, noTotal: true}).settings()
			c.change(&config)
			open(t, store, config).wantFailure("items.jsonl", setting)
		})
	}
}

func TestHeadersStayWithTheSourcesHost(t *testing.T) {
	var leaked atomic.Bool
	elsewhere := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		leaked.Store(r.Header.Get("apiToken") != "")
		_, _ = fmt.Fprint(w, "[3]")
	}))
	defer elsewhere.Close()
	s := serve(t, 0, quirks{})
	s.answer(http.StatusOK, "[1,2]", "Link", "<"+elsewhere.URL+`>; rel="next"`)
	c := s.settings()
	c.Headers = map[string]string{"apiToken": "secret"}
	open(t, newTree(t, tree.Options{}), c).wantPage(1, []string{"1", "2", "3"})
	h.Equal(t, "the header went to another host", leaked.Load(), false)
}

func TestOtherKindsOfServerAreRecognised(t *testing.T) {
	store := newTree(t, tree.Options{})
	items := serve(t, 63, quirks{}).items()
	number := func(r *http.Request, name string, unset int) int {
		if n, err := strconv.Atoi(r.FormValue(name)); err == nil {
			return n
		}
		return unset
	}
	cut := func(from, size int) string { return strings.Join(items[min(from, 63):min(from+size, 63)], ",") }
	for name, reply := range map[string]func(http.ResponseWriter, *http.Request) string{
		"no paging": func(http.ResponseWriter, *http.Request) string { return "\ufeff[" + cut(0, 63) + "]" },
		"an offset named page": func(_ http.ResponseWriter, r *http.Request) string {
			return "[" + cut(number(r, "page", 0), number(r, "perPage", 20)) + "]"
		},
		"offset and limit": func(_ http.ResponseWriter, r *http.Request) string {
			offset, limit := number(r, "offset", 0), number(r, "limit", 20)
			return fmt.Sprintf(`{"offset":%d,"limit":%d,"result":{"rows":[%s]}}`, offset, limit, cut(offset, limit))
		},
		"page 0 crashes": func(w http.ResponseWriter, r *http.Request) string {
			page, size := number(r, "page", 1), number(r, "perPage", 20)
			if w.Header().Set("X-Total-Count", "63"); page == 0 {
				w.WriteHeader(http.StatusInternalServerError)
				return ""
			}
			return "[" + cut((page-1)*size, size) + "]"
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := serve(t, 63, quirks{})
			s.before = func(w http.ResponseWriter, r *http.Request) bool {
				_, _ = fmt.Fprint(w, reply(w, r))
				return true
			}
			f := open(t, store, s.settings())
			f.turn(s, 4, 1, 6)
			f.wantNoPage(7)
			f.wantMirror(items)
		})
	}
}
