package paged

import (
	"cmp"
	"context"
	"errors"
	"math"
	"net/http"
	"net/url"
	"slices"
	"strconv"

	"github.com/tidwall/gjson"

	"github.com/larderfs/larder/internal/web"
)

const (
	// emptiesAtEnd is how many empty replies in a row end a list that has no total.
	emptiesAtEnd = 3
	// A scan of fewer requests than this may as well start again.
	requestsWorthAPause = 8
)

// walk is one pass through an API, for one goroutine.
type walk struct {
	*api
	ctx  context.Context
	scan Scan
	plan Learnt
	sent int

	// probed is a reply of the probe that this walk made, if it made one.
	probed *reply
	// tentative says that no reply has borne the style out yet.
	tentative bool
	// memo holds replies for the whole list's first pages, by their URL.
	memo map[string]reply

	// limit is the most items to ask for, after a reply that could not be placed.
	limit int
	// suspect is a cap, if the list goes on at suspectAt.
	suspect, suspectAt int
	measured           bool
	// goesOnTo is a position that is known to hold an item.
	goesOnTo int

	chain
}

// want is the positions that a walk needs next, counted from 0.
type want struct {
	at, until int
	// step divides the size of each request.
	step int
	// overlap asks for the item before too, if that is cheap.
	overlap bool
}

// batch is a reply whose place in the list is certain. A short one has its gaps at the end.
type batch struct {
	List
	start, end int
	items      []string
	last       bool
}

func (b batch) isShort() bool { return b.start+len(b.items) < b.end }

func (b batch) item(at int) string {
	if at-b.start < len(b.items) {
		return b.items[at-b.start]
	}
	return ""
}

func (a *api) start(ctx context.Context, scan Scan) (*walk, error) {
	w := &walk{api: a, ctx: ctx, plan: a.known(), limit: math.MaxInt, memo: map[string]reply{}}
	if !w.plan.isComplete() {
		done, err := a.beAlone(ctx)
		if err != nil {
			return nil, err
		}
		defer done()
		if w.plan = a.known(); !w.plan.isComplete() {
			err := w.probe()
			for tries := 1; errors.Is(err, errUnsteady) && tries < maxRestarts; tries++ {
				clear(w.memo)
				w.probed = nil
				err = w.probe()
			}
			if err != nil {
				return nil, err
			}
		}
	}
	w.scan = scan
	return w, nil
}

// learn changes this walk's plan too.
func (w *walk) learn(change func(*Learnt)) {
	change(&w.plan)
	w.api.learn(change)
}

func (w *walk) isFiltered() bool { return w.scan.From != "" || w.scan.To != "" }

// read returns a batch that covers want.at, is the last, or in a chain leads there.
func (w *walk) read(want want) (batch, error) {
	switch {
	case w.plan.isChain():
		return w.follow(want)
	case w.plan.Style == Whole:
		return w.readWhole()
	}
	b, err := w.readNumbered(want)
	if errors.Is(err, errOtherStyle) {
		return w.read(want)
	}
	if err != nil || b.last || !b.isShort() || b.Total != Unknown || b.start < w.goesOnTo {
		return b, err
	}
	return w.lookAhead(b, want)
}

// lookAhead tells whether a short reply is the end of a list that has no total.
func (w *walk) lookAhead(b batch, want want) (_ batch, err error) {
	ahead, empties := b, 0
	if len(b.items) == 0 {
		empties++
	}
	for ; empties < emptiesAtEnd; empties++ {
		want.at, want.until, want.overlap = ahead.end, ahead.end+1, false
		if ahead, err = w.readNumbered(want); err != nil || len(ahead.items) > 0 {
			w.goesOnTo = ahead.start
			return b, err
		}
		if ahead.last {
			break
		}
	}
	b.end, b.last = b.start+len(b.items), true
	return b, nil
}

func (w *walk) readWhole() (batch, error) {
	r, err := w.askFirst(w.PageSize)
	if err == nil && r.Total > len(r.items) {
		err = errors.New("the reply holds only a part of the list; check `style`, `page-param` and `total`")
	}
	return batch{List: r.List, end: len(r.items), items: r.items, last: true}, err
}

// address is the source's URL with a page, an offset or a cursor, which may be "".
func (w *walk) address(place string, size int) *url.URL {
	return withParams(w.client.URL(), [][2]string{
		{cmp.Or(w.plan.PageParam, w.PageParam), place}, {cmp.Or(w.plan.SizeParam, w.SizeParam), strconv.Itoa(size)},
		{w.FromParam, asParam(w.scan.From)}, {w.ToParam, asParam(w.scan.To)},
	})
}

// asParam unwraps a time: "x" and {"$date": "x"} are both x.
func asParam(time string) string {
	value := gjson.Parse(time)
	for value.IsObject() {
		value = value.Get("*")
	}
	if value.Type == gjson.String {
		return value.Str
	}
	return value.Raw
}

func (w *walk) askFirst(size int) (reply, error) {
	switch {
	case w.plan.Style == Whole && w.probed != nil && !w.isFiltered():
		return *w.probed, nil
	case w.plan.Style == Whole && w.plan.FirstPage == nil:
		r, err := w.ask(withParams(w.client.URL(), [][2]string{{w.FromParam, asParam(w.scan.From)}, {w.ToParam, asParam(w.scan.To)}}))
		if err == nil && r.Total == Unknown {
			r.Total = len(r.items)
			w.note(r)
		}
		return r, err
	case w.plan.isChain():
		return w.ask(w.address("", size))
	}
	r, err := w.askAt(0, size)
	if isRefusal(err) && w.isFiltered() {
		_, err = w.unfiltered(0, 1) // then the server refuses only because no item matches
	}
	return r, err
}

// askAt asks for the items from a position, which for the page style is a multiple of size.
func (w *walk) askAt(start, size int) (reply, error) {
	if w.plan.Style != ByOffset {
		start /= size
	}
	if w.plan.FirstPage != nil {
		start += *w.plan.FirstPage
	}
	return w.ask(w.address(strconv.Itoa(start), size))
}

// unfiltered is askAt for the whole list. The walk keeps the reply.
func (w *walk) unfiltered(start, size int) (reply, error) {
	scan := w.scan
	defer func() { w.scan = scan }()
	w.scan = Scan{}
	return w.keep(w.askAt(start, size))
}

func (w *walk) keep(r reply, err error) (reply, error) {
	if err == nil {
		w.memo[r.asked] = r
	}
	return r, err
}

func (w *walk) ask(u *url.URL) (reply, error) {
	asked := u.String()
	if r, ok := w.memo[asked]; ok {
		return r, nil
	}
	for w.sent++; ; {
		r, err := w.get(w.ctx, u)
		if r.asked = asked; err == nil {
			w.note(r)
		}
		if !web.Passing(err) || w.scan.Pause == nil || w.sent < requestsWorthAPause {
			return r, err
		}
		if err := w.scan.Pause(err); err != nil {
			return r, err
		}
	}
}

func (w *walk) note(r reply) {
	w.mu.Lock()
	if len(r.items) > 0 {
		w.itemBytes = len(r.body) / len(r.items)
	}
	// A reply with no items often has no total either, and some servers give it only with the first.
	neverCounted := w.latest.Asked.IsZero() || w.latest.Total == Unknown
	tells := !w.isFiltered() && (r.Total != Unknown || len(r.items) > 0 && neverCounted && w.plan.Style != Whole)
	if tells {
		w.latest = r.List
	}
	w.mu.Unlock()
	if tells {
		w.learn(func(l *Learnt) { l.NoTotal = r.Total == Unknown })
		w.Saw(r.List)
	}
}

// isRefusal says that the server may only mean that there is no such page.
func isRefusal(err error) bool {
	return errors.Is(err, errComplains) || slices.Contains([]int{
		http.StatusBadRequest, http.StatusNotFound, http.StatusGone, http.StatusRequestedRangeNotSatisfiable, http.StatusUnprocessableEntity,
	}, web.Status(err))
}

// mayBeTooMany says that a request for fewer items may work.
func mayBeTooMany(err error) bool {
	return errors.Is(err, errTooLarge) || slices.Contains([]int{
		http.StatusBadRequest, http.StatusRequestEntityTooLarge, http.StatusUnprocessableEntity,
	}, web.Status(err))
}
