package paged

import (
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strconv"

	"github.com/larderfs/larder/internal/web"
)

// probe finds the style and the number of the first page, in at most four requests for most servers.
// It starts with page 1, which exists whichever way pages are counted.
func (w *walk) probe() error {
	if w.plan.FirstPage != nil {
		w.plan.Style, w.tentative = ByPage, true
		return nil
	}
	one, errOne := w.sample("1", w.PageSize)
	if errOne != nil && !isRefusal(errOne) {
		return errOne
	}
	if w.takeStyleFrom(one, 1) {
		return nil
	}
	zero, errZero := w.sample("0", w.PageSize)
	switch {
	case errZero == nil && w.takeStyleFrom(zero, 0):
		return nil
	case errOne != nil && isRefusal(errZero):
		if bare, err := w.sample("", w.PageSize); err == nil && w.takeStyleFrom(bare, -1) {
			return nil
		}
		return errOne
	case web.Status(errZero) == http.StatusInternalServerError && one.Total > 0:
		return w.probeLastItem(one.Total, errZero)
	case errZero != nil && !isRefusal(errZero):
		return errZero
	}
	return w.compare(zero, one, w.PageSize)
}

func (w *walk) sample(page string, size int) (reply, error) {
	r, err := w.keep(w.ask(w.address(page, size)))
	if err == nil && (w.probed == nil || len(r.items) > 0) {
		w.probed = &r
	}
	return r, err
}

func (w *walk) countFrom(first int) {
	widest := 0
	for _, r := range w.memo {
		widest = max(widest, len(r.items))
	}
	w.learn(func(l *Learnt) {
		if l.Style, l.FirstPage = ByPage, &first; widest > w.PageSize {
			l.Fixed = widest
		}
	})
}

// takeStyleFrom reads the signs of another style than pages, in the reply for a page number.
func (w *walk) takeStyleFrom(r reply, page int) bool {
	if w.plan.Style != "" || r.url == nil {
		return false
	}
	if w.PageParam == DefaultPageParam && w.SizeParam == DefaultSizeParam && Field(r.body, "limit") != "" && Field(r.body, "page") == "" {
		for _, name := range []string{"offset", "skip"} {
			if Field(r.body, name) == "0" && page > 0 && Field(r.body, "limit") != r.url.Query().Get(w.SizeParam) {
				w.learn(func(l *Learnt) { l.Style, l.PageParam, l.SizeParam = ByOffset, name, "limit" })
				return true
			}
		}
	}
	if r.next == "" || w.leadsToPage(r, page+1) || page == 0 && w.leadsToPage(r, 2) {
		return false
	}
	style := ByCursor
	if r.linked {
		style = ByLink
	}
	w.learn(func(l *Learnt) { l.Style = style })
	return true
}

// settle lets the first reply decide the style, where only the first page's number was given.
func (w *walk) settle(r reply, page int) (changed bool) {
	w.plan.Style, w.tentative = "", false
	if changed = w.takeStyleFrom(r, page); !changed {
		w.countFrom(*w.plan.FirstPage)
	}
	return changed
}

// leadsToPage says that a link differs from its request only by a page number, so that any page can be asked for.
func (w *walk) leadsToPage(r reply, page int) bool {
	next, err := url.Parse(r.next)
	if err != nil || !r.isURL || !web.SameSite(next, r.url) || next.Path != r.url.Path {
		return false
	}
	asked := r.url.Query()
	asked.Set(w.PageParam, strconv.Itoa(page))
	return asked.Encode() == next.Query().Encode()
}

// probeLastItem is for a server that fails on page 0, perhaps only in passing: counted from 1, the last item's page exists.
func (w *walk) probeLastItem(total int, failure error) error {
	if w.probed.Total > w.PageSize && len(w.probed.items) != w.PageSize {
		return errors.Join(failure, errors.New("if its pages count from 1, set `first-page`"))
	}
	last, err := w.sample(strconv.Itoa(total), 1)
	if err != nil || len(last.items) != 1 || last.Total != total {
		return failure
	}
	w.countFrom(1)
	return nil
}

// compare tells how pages count from the replies for pages 0 and 1.
func (w *walk) compare(zero, one reply, size int) error {
	switch {
	case len(one.items) == 0 && len(zero.items) == 0:
		return w.takeAsWhole(w.probed.url.Query().Get(w.PageParam))
	case len(zero.items) == 0:
		return w.confirm(1, one, size)
	case len(one.items) == 0:
		w.countFrom(0)
	case w.plan.Style == "" && len(zero.items) > 2 && zero.Total == one.Total && w.isSame(zero.items[1:], one.items, len(zero.items)-1) &&
		!w.isSame(zero.items, one.items, 1):
		w.learn(func(l *Learnt) { l.Style = ByOffset })
	case !w.areMostlySame(zero.items, one.items):
		return w.confirm(0, one, size)
	default:
		return w.probeRepeat(one, size)
	}
	return nil
}

var errUnsteady = errors.New("the list keeps changing while it is probed; set `style` and `first-page`")

// confirm asks for page 1 again if it was short: one change to so few items may have made two replies look like two pages.
func (w *walk) confirm(first int, one reply, size int) error {
	if len(one.items) < size {
		again, err := w.get(w.ctx, one.url)
		if err != nil {
			return err
		}
		if len(again.items) != len(one.items) || !w.isSame(again.items, one.items, len(one.items)) {
			return errUnsteady
		}
	}
	w.countFrom(first)
	return nil
}

// probeRepeat is for a server whose page 0 is its page 1. It may count from 1, have one page, or ignore the number.
func (w *walk) probeRepeat(one reply, size int) error {
	n := len(one.items)
	if n > 1 && w.sumOf(one.items) == 0 && one.Total > n {
		return w.probeLastItem(one.Total, errors.New("the items are all alike, so no probe can tell how pages count; set `first-page`"))
	}
	two, err := w.sample("2", size)
	switch {
	case err != nil && !isRefusal(err):
		return err
	case len(two.items) == 0 || !w.areMostlySame(one.items, two.items):
		return w.confirm(1, one, size)
	case one.Total == n, one.Total == Unknown && n != size && !isCommonPageSize(n):
		w.probed = &one
		return w.takeAsWhole("1")
	case one.Total == Unknown && size > 1:
		return w.probeSingles()
	}
	return w.repeats()
}

// probeSingles is for a list that may just fit one reply: in pages of one item, it shows how it goes on.
func (w *walk) probeSingles() error {
	one, err := w.sample("1", 1)
	if err != nil || w.takeStyleFrom(one, 1) {
		return err
	}
	zero, err := w.sample("0", 1)
	if err != nil {
		return err
	}
	if len(one.items) != 1 || w.isSame(zero.items, one.items, 1) && !w.differsAtTwo(one) {
		return w.repeats()
	}
	return w.compare(zero, one, 1)
}

func (w *walk) differsAtTwo(one reply) bool {
	two, err := w.sample("2", 1)
	return err == nil && !w.isSame(one.items, two.items, 1)
}

func isCommonPageSize(n int) bool { return n%5 == 0 && n >= 10 && n <= 100 }

// takeAsWhole is for this walk only: a list that fits one reply does not show how pages count.
func (w *walk) takeAsWhole(page string) error {
	first, _ := strconv.Atoi(page)
	if w.probed.Total > len(w.probed.items) {
		return errors.New("the server's first pages are empty, though its total is not 0; check `page-param`, `items` and `total`")
	}
	w.plan.Style, w.plan.FirstPage = Whole, &first
	w.probed.Total = len(w.probed.items)
	w.Saw(w.probed.List)
	return nil
}

func (w *walk) isSame(a, b []string, n int) bool {
	return len(a) >= n && len(b) >= n && slices.EqualFunc(a[:n], b[:n], func(a, b string) bool { return identity(a, w.ID) == identity(b, w.ID) })
}

// areMostlySame allows for items that came or went between two requests.
func (w *walk) areMostlySame(a, b []string) bool {
	ids, shared := map[string]int{}, 0
	for _, item := range a {
		ids[identity(item, w.ID)]++
	}
	for _, item := range b {
		if id := identity(item, w.ID); ids[id] > 0 {
			ids[id]--
			shared++
		}
	}
	return 2*shared > max(len(a), len(b))
}
