package paged

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
)

// replyBytes is what a reply should take.
const replyBytes = 2 << 20

// errAgain means that a reply could not be placed, and that the next request will differ.
var errAgain = errors.New("the server changes the size of its pages all the time; check `size-param`")

var errOtherStyle = errors.New("the reply is of another style; set `style`")

const maxAgain = 40

// readNumbered reads by page number or by offset.
//
// A server may cap a size without saying so, and then counts its pages in the capped size. So a reply
// is placed only if it is full, or if it ends the list where the total says. Any other is asked for
// again in smaller sizes, down to the unit: one page, or the size that the server insists on.
func (w *walk) readNumbered(want want) (batch, error) {
	for range maxAgain {
		start, size := w.choose(want)
		b, err := w.try(start, size)
		if errors.Is(err, errAgain) {
			continue
		}
		if err == nil && len(b.items) > 0 {
			w.confirmCap(b)
			return w.checkRepeat(b, size)
		}
		return b, err
	}
	return batch{}, errAgain
}

func (w *walk) unit() int { return cmp.Or(w.plan.Fixed, w.PageSize) }

func (w *walk) isPlainOffset() bool { return w.plan.Style == ByOffset && !w.plan.Gaps }

// most is the largest size to ask for.
func (w *walk) most() int {
	w.mu.Lock()
	defer w.mu.Unlock()
	return min(w.limit, cmp.Or(w.plan.Cap, math.MaxInt), replyBytes/max(w.itemBytes, 1))
}

// choose returns the request that gets furthest with the least waste.
func (w *walk) choose(want want) (start, size int) {
	unit, most, from := w.unit(), w.most(), want.at
	wanted := max(want.until-want.at, 1)
	if want.overlap {
		from--
	}
	if w.isPlainOffset() {
		return from, max(min(wanted+want.at-from, most), unit, want.at-from+1)
	}
	start, size = want.at-want.at%unit, unit
	if w.plan.Fixed != 0 {
		return start, size
	}
	waste, best := 1, 0
	if want.overlap {
		waste, best = 24, math.MinInt
	}
	for s := want.step; s <= min(most, wanted+unit); s += want.step {
		first := from - from%s
		gain := min(first+s, want.at+wanted) - want.at
		if score := 2*gain - waste*(s-gain); s >= unit && gain > 0 && score > best {
			start, size, best = first, s, score
		}
	}
	return start, size
}

func (w *walk) try(start, size int) (batch, error) {
	r, err := w.askAt(start, size)
	if err != nil {
		return w.refused(start, size, err)
	}
	if w.tentative && w.settle(r, start/size+*w.plan.FirstPage) {
		return batch{}, errOtherStyle
	}
	n, counted := len(r.items), r.Total != Unknown
	b := batch{List: r.List, start: start, end: start + n, items: r.items, last: counted && start+n == r.Total}
	overruns := counted && b.end > r.Total
	w.mu.Lock()
	if n == size {
		w.largest = max(w.largest, n)
	}
	largest := w.largest
	w.mu.Unlock()
	switch {
	case counted && start >= r.Total && (n == 0 || start > 0):
		return batch{List: r.List, start: start, end: start, last: true}, nil
	case n > size && !w.isPlainOffset():
		return b, w.outgrown(n)
	case n == size && !overruns, b.last && (start == 0 || n < largest || w.isPlainOffset()):
		return b, nil
	case w.isPlainOffset() && !overruns:
		return w.shortAtOffset(b, size)
	case size > w.unit():
		w.limit, w.suspect, w.suspectAt = min(n, size-1), n, b.end
		if counted && b.end < r.Total {
			w.confirmCap(batch{start: b.end, items: r.items})
		}
		return b, errAgain
	}
	if err := w.measure(); err != nil {
		return b, err
	}
	if overruns {
		return b, fmt.Errorf("the reply holds more items than its total of %d allows; change `total`, which must count the whole list", r.Total)
	}
	if !b.last {
		b.end = start + size
		b.last = counted && b.end >= r.Total
	}
	return b, nil
}

// confirmCap learns the cap once the list is seen to go on after a short reply.
func (w *walk) confirmCap(b batch) {
	if suspect := w.suspect; suspect > 0 && b.start+len(b.items) > w.suspectAt {
		w.suspect = 0
		w.learn(func(l *Learnt) { l.Cap = suspect })
	}
}

// loudCap is the size to try after one that the server refused: the next of the common limits.
func loudCap(refused int) int {
	for _, size := range []int{1000, 100, 50, 20} {
		if size < refused {
			return size
		}
	}
	return 1
}

// refused tells a size that is too large, and a page past the end, from a failure.
func (w *walk) refused(start, size int, err error) (batch, error) {
	w.mu.Lock()
	largest := w.largest
	w.mu.Unlock()
	tooLarge := errors.Is(err, errTooLarge)
	if size > w.unit() && mayBeTooMany(err) && (size > largest || tooLarge) {
		w.limit = loudCap(size)
		w.suspect, w.suspectAt = max(w.limit, w.unit()), start
		return batch{}, errAgain
	}
	if !isRefusal(err) || !w.isFiltered() && (start == 0 || largest > 0 && start < w.freshTotal()) {
		return batch{}, err
	}
	if size > w.unit() && start > 0 && !w.isPlainOffset() {
		w.limit = w.unit()
		return batch{}, errAgain
	}
	if failure := w.measure(); failure != nil {
		return batch{}, failure
	}
	first, failure := w.unfiltered(0, w.PageSize)
	if failure != nil || !w.isFiltered() && start < first.Total {
		return batch{}, cmp.Or(failure, err)
	}
	end := batch{List: first.List, start: start, end: start, last: true}
	if w.isFiltered() {
		end.Total = Unknown
	}
	return end, nil
}

// outgrown learns the size of a server that gave more than it was asked for.
func (w *walk) outgrown(n int) error {
	first, err := w.unfiltered(0, w.PageSize)
	if err != nil {
		return err
	}
	w.measured = true
	w.learn(func(l *Learnt) { l.Fixed = max(n, len(first.items)) })
	return errAgain
}

// measure finds the unit from the first pages, which no cap can misplace. It gives errAgain if that has changed.
func (w *walk) measure() error {
	if w.measured || w.isPlainOffset() {
		return nil
	}
	var sizes [3]int
	size, fixed := w.PageSize, 0
	for i := range sizes {
		r, err := w.unfiltered(i*size, size)
		if err != nil && (i == 0 || !isRefusal(err)) {
			return err
		}
		sizes[i] = len(r.items)
		if first := sizes[0]; first >= size || sizes[i] == 0 || sizes[i] > first || i == 0 && r.Total == first || i == 1 && sizes[1] == first {
			break
		}
	}
	// A short first page is a cap only if the second is as long, or is the last.
	if first := sizes[0]; first > size || first < size && sizes[1] > 0 && (sizes[1] == first || sizes[1] < first && sizes[2] == 0) {
		fixed = first
	}
	if w.measured = true; fixed == w.plan.Fixed || fixed == 0 && sizes[0] < size {
		return nil
	}
	w.learn(func(l *Learnt) { l.Fixed = fixed })
	return errAgain
}

// shortAtOffset tells a server that gave fewer items, which is harmless, from one that left some out.
func (w *walk) shortAtOffset(b batch, size int) (batch, error) {
	n := len(b.items)
	if n == 0 {
		b.end = b.start - b.start%w.PageSize + w.PageSize
		b.last = b.Total != Unknown && b.end >= b.Total
		return b, nil
	}
	if n > size || n == w.plan.Cap {
		return b, nil
	}
	next, err := w.askAt(b.end, 1)
	if err != nil && !isRefusal(err) {
		return b, err
	}
	if len(next.items) == 0 {
		return b, nil
	}
	if at := slices.Index(b.items, next.items[0]); at > 0 && next.Total == b.Total {
		w.learn(func(l *Learnt) { l.Gaps = true })
		return b, errAgain
	}
	w.learn(func(l *Learnt) { l.Cap = max(l.Cap, n) })
	return b, nil
}
