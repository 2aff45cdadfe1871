package paged

import (
	"errors"
	"hash/maphash"
	"slices"
)

const keptFingerprints = 32

var fingerprintSeed = maphash.MakeSeed()

// fingerprint is how a reply began.
type fingerprint struct {
	from, to           string
	start, size, total int
	sum                uint64
}

// sumOf is 0 for a reply whose items are alike, and so may rightly come again.
func (w *walk) sumOf(items []string) uint64 {
	var ids [2]string
	for i := range min(len(items), len(ids)) {
		ids[i] = identity(items[i], w.ID)
	}
	if ids[0] == ids[1] {
		return 0
	}
	return maphash.Comparable(fingerprintSeed, ids)
}

// checkRepeat notices a server that gives the same items for two places.
func (w *walk) checkRepeat(b batch, size int) (batch, error) {
	this := fingerprint{w.scan.From, w.scan.To, b.start, size, b.Total, w.sumOf(b.items)}
	if this.sum == 0 || len(b.items) == 1 && b.Total != Unknown {
		return b, nil
	}
	isTwin := func(f fingerprint) bool {
		return f.sum == this.sum && f.start != this.start && f.total == this.total && f.from == this.from && f.to == this.to
	}
	w.mu.Lock()
	var twin fingerprint
	i := slices.IndexFunc(w.recent, isTwin)
	if i >= 0 {
		twin = w.recent[i]
	}
	w.mu.Unlock()
	if i >= 0 {
		clear(w.memo)
		again, err := w.askAt(twin.start, twin.size) // the list may only have moved
		if err != nil && !isRefusal(err) {
			return b, err
		}
		switch {
		case w.sumOf(again.items) != this.sum:
		case b.Total != Unknown || min(twin.start, b.start) == 0 && len(b.items) >= min(size, twin.size):
			return b, w.repeats()
		case b.start > twin.start: // the server answers with its last page from there on
			return batch{List: b.List, start: b.start, end: b.start, last: true}, nil
		}
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.recent = append(slices.DeleteFunc(w.recent, func(f fingerprint) bool { return f == this || isTwin(f) }), this)
	w.recent = w.recent[max(0, len(w.recent)-keptFingerprints):]
	return b, nil
}

// repeats also forgets what a probe found, since the server may have changed.
func (w *walk) repeats() error {
	w.api.learn(func(l *Learnt) { *l = w.given(Learnt{}) })
	if w.plan.Style == ByPage && w.FirstPage != nil && *w.FirstPage == 0 {
		return errors.New("the server gives the same items for two pages; set `first-page` to 1 or take it out, or change `page-param` or `style`")
	}
	return errors.New("the server gives the same items for every page; change `page-param` or `style`, which is \"whole\" if one reply holds the list")
}
