// Package mirror keeps a copy of a collection current by ranges of modification times.
//
// [Ranges] is the plain algorithm, which package rangle exports.
// [Mirror] is a client that moves less, and also finds deletions and late arrivals.
package mirror

import (
	"cmp"
	"fmt"
	"iter"
	"slices"
)

// Range is the items modified after From, up to and including To.
// The first range of a list has no lower bound, whatever its From.
type Range struct {
	From, To Time
	// Open says that there is no To yet: the range closes at the greatest time received.
	Open bool `json:",omitempty"`
	// Count is how many items the client holds in it, stale ones too.
	Count int
}

// String gives "10-20:2", or "20->".
func (r Range) String() string {
	if r.Open {
		return fmt.Sprintf("%s->", r.From)
	}
	return fmt.Sprintf("%s-%s:%d", r.From, r.To, r.Count)
}

// Defaults of [Options].
const (
	DefaultMaxChunks     = 5
	DefaultMinValidRatio = 0.9
)

// Options says when ranges are merged.
type Options struct {
	// MaxChunks is the most ranges that a client holds. 0 means [DefaultMaxChunks].
	MaxChunks int
	// MinValidRatio is the share of a range's items that must still be in it, or it is the first to be merged. 0 means none.
	MinValidRatio float64
}

// Ranges says what to hold next. Package rangle exports it, and says how.
func Ranges(items iter.Seq[Time], ranges []Range, o Options) []Range {
	if len(ranges) == 0 {
		return []Range{{Open: true}}
	}
	ranges = slices.Clone(ranges)
	valid, newer := countIn(ranges, items)
	if newer == 0 {
		return ranges
	}
	for len(ranges) >= cmp.Or(o.MaxChunks, DefaultMaxChunks) {
		if len(ranges) == 1 {
			return []Range{{Open: true}}
		}
		i := toMerge(ranges, valid, o.MinValidRatio)
		valid = slices.Replace(valid, i, i+2, valid[i]+valid[i+1])
		ranges = slices.Replace(ranges, i, i+2, Range{From: ranges[i].From, To: ranges[i+1].To, Count: valid[i]})
	}
	return append(ranges, Range{From: ranges[len(ranges)-1].To, Open: true})
}

func countIn(ranges []Range, items iter.Seq[Time]) (counts []int, newer int) {
	counts = make([]int, len(ranges)+1)
	for modified := range items {
		i, _ := slices.BinarySearchFunc(ranges, modified, func(r Range, t Time) int { return r.To.Compare(t) })
		counts[i]++
	}
	return counts[:len(ranges)], counts[len(ranges)]
}

// toMerge returns the first of the two neighbours that join.
func toMerge(ranges []Range, valid []int, minValidRatio float64) (first int) {
	for i, r := range ranges {
		if r.Count > 0 && float64(valid[i])/float64(r.Count) < minValidRatio {
			return min(i, len(ranges)-2)
		}
	}
	for i := range len(ranges) - 1 {
		if valid[i]+valid[i+1] < valid[first]+valid[first+1] {
			first = i
		}
	}
	return first
}
