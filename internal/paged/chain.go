package paged

import (
	"cmp"
	"errors"
	"fmt"
	"hash/maphash"
	"net/url"
	"slices"
	"time"
)

const (
	maxStops = 4096
	// maxEmptyReplies ends a list that a link or its total says goes on, with no items.
	maxEmptyReplies = 200
	// chainSize is the most items that a request for pages of a chain asks for.
	chainSize = 120
)

// stop is a place where a chain can be taken up. The zero value is its start.
type stop struct {
	position int
	next     string
	isURL    bool
	list     List
}

// chain is a walk's place in a chain of links or cursors.
type chain struct {
	stop
	// resumes says that the walk uses and leaves stops, and resumed that its next request is from an earlier walk's.
	resumes, resumed bool
	visited          map[uint64]bool
	lastSum          uint64
	empties          int
}

func (w *walk) restartChain(from stop) {
	w.chain = chain{stop: from, resumes: w.resumes, resumed: from.position > 0, visited: map[uint64]bool{}}
}

func (w *walk) follow(want want) (batch, error) {
	if w.visited == nil || want.at < w.position {
		w.restartChain(w.stopBefore(want.at))
	}
	r, err := w.askNext(want)
	if w.resumed && (isRefusal(err) || err == nil && r.Total != Unknown && r.Total != w.list.Total) {
		// The cursor has expired, or its position is that of an older list.
		w.leaveStop(stop{})
		w.restartChain(stop{})
		r, err = w.askNext(want)
	}
	if err != nil {
		return batch{}, err
	}
	if r.Total == Unknown && w.position > 0 {
		r.Total = w.list.Total
	}
	b := batch{List: r.List, start: w.position, end: w.position + len(r.items), items: r.items}
	if b.last = r.next == "" || r.next == w.next && len(r.items) == 0; b.last {
		return b, w.checkChainEnd(b, r)
	}
	if err := w.checkProgress(r); err != nil {
		return b, err
	}
	w.stop, w.resumed = stop{b.end, r.next, r.isURL, r.List}, false
	w.leaveStop(w.stop)
	return b, nil
}

func (w *walk) askNext(want want) (reply, error) {
	if w.isURL {
		next, err := url.Parse(w.next)
		if err != nil {
			return reply{}, errors.New("the link to the next page is malformed; check `style` and `next`")
		}
		return w.ask(next)
	}
	for {
		size := want.until - w.position
		if w.resumes {
			size = min(size, chainSize-chainSize%w.PageSize)
		}
		size = max(min(size, w.most()), w.PageSize)
		r, err := w.ask(w.address(w.next, size))
		if size == w.PageSize || !mayBeTooMany(err) {
			return r, err
		}
		w.limit = loudCap(size)
	}
}

// checkChainEnd refuses a first reply that is not the whole list, yet does not say what follows.
func (w *walk) checkChainEnd(b batch, r reply) error {
	if b.start > 0 {
		return nil
	}
	goesOn := b.Total > b.end || w.Next != "" && !lookUp(r.body, w.Next).Exists() && usualNext(r.body) != ""
	if b.Total == Unknown && !goesOn && r.asked == w.address("", b.end).String() {
		more, err := w.ask(w.address("", b.end+1))
		if err != nil && !isRefusal(err) {
			return err
		}
		goesOn = len(more.items) > b.end
	}
	if goesOn {
		return errors.New("the first reply is only a part of the list, and does not say what follows; change `next` or `style`")
	}
	return nil
}

func (w *walk) checkProgress(r reply) error {
	link, sum := maphash.String(fingerprintSeed, r.next), w.sumOf(r.items)
	if w.empties++; len(r.items) > 0 {
		w.empties = 0
	}
	switch {
	case sum != 0 && sum == w.lastSum:
		return errors.New("the server gives the same items again for the next page; change `page-param`, which takes the cursor, or `next`")
	case w.visited[link] && r.next != w.next:
		return errors.New("the server's pages lead round in a circle; check `next` and `style`")
	case w.empties > maxEmptyReplies:
		return fmt.Errorf("the server sent %d empty pages that each lead on; check `items` and `next`", maxEmptyReplies)
	}
	w.visited[link], w.lastSum = true, sum
	return nil
}

func byPosition(s stop, position int) int { return cmp.Compare(s.position, position) }

func (w *walk) stopBefore(at int) stop {
	w.mu.Lock()
	defer w.mu.Unlock()
	after, _ := slices.BinarySearchFunc(w.stops, at+1, byPosition)
	for _, s := range slices.Backward(w.stops[:after]) {
		if w.resumes && time.Since(s.list.Asked) < w.TTL && (s.list.Total == w.latest.Total || w.plan.NoTotal) {
			return s
		}
	}
	return stop{}
}

// leaveStop forgets the stops after one that has changed.
func (w *walk) leaveStop(s stop) {
	if !w.resumes {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	i, found := slices.BinarySearchFunc(w.stops, s.position, byPosition)
	switch {
	case s.position == 0:
		w.stops = nil
	case !found:
		w.stops = slices.Insert(w.stops, i, s)
	case w.stops[i].next == s.next:
		w.stops[i] = s
	default:
		w.stops = append(w.stops[:i], s)
	}
	if len(w.stops) > maxStops {
		w.stops = slices.DeleteFunc(w.stops, func(other stop) bool {
			i++
			return i%2 == 0 && other.position != s.position
		})
	}
}
