package download

import (
	"slices"
	"sort"

	"github.com/larderfs/larder/cache/tree"
)

// spans are ranges in order, none empty and none overlapping.
type spans []tree.Range

// after is the index of the first span that ends after an offset.
func (s spans) after(offset int64) int {
	return sort.Search(len(s), func(i int) bool { return s[i].End > offset })
}

// first returns the first part of a range that the spans cover.
func (s spans) first(start, end int64) (tree.Range, bool) {
	i := s.after(start)
	if i == len(s) || s[i].Start >= end || start >= end {
		return tree.Range{}, false
	}
	return tree.Range{Start: max(s[i].Start, start), End: min(s[i].End, end)}, true
}

// without takes a range out, in place.
func (s spans) without(start, end int64) spans {
	from := s.after(start)
	to := from
	for to < len(s) && s[to].Start < end {
		to++
	}
	if from == to || start >= end {
		return s
	}
	rests := make(spans, 0, 2)
	if s[from].Start < start {
		rests = append(rests, tree.Range{Start: s[from].Start, End: start})
	}
	if s[to-1].End > end {
		rests = append(rests, tree.Range{Start: end, End: s[to-1].End})
	}
	return slices.Replace(s, from, to, rests...)
}

func (s spans) length() (bytes int64) {
	for _, r := range s {
		bytes += r.End - r.Start
	}
	return bytes
}
