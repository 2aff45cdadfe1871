// Package rangle tells a client how to keep a copy of a collection current, by ranges of modification times.
//
// Call [Ranges] with the ranges that are held, and fetch those that it adds or changes. It does no I/O.
// To have a collection mirrored, with deletions and late arrivals, read items.jsonl from package pages.
package rangle

import (
	"iter"

	"github.com/larderfs/larder/cache/internal/mirror"
)

// Time is when an item was modified, in the form that its source uses. The zero value is 0.
type Time struct{ time mirror.Time }

// Number returns a time that is a whole number.
func Number(n int64) Time { return Time{mirror.Number(n)} }

// ParseTime reads a JSON value: a number, a date or a number in a string, or either in MongoDB's Extended JSON.
func ParseTime(json string) (Time, error) {
	time, err := mirror.ParseTime(json)
	return Time{time}, err
}

// String returns the number or the date, without quotes or wrapping.
func (t Time) String() string { return t.time.String() }

// Compare is negative if t is before other, positive if after, and otherwise 0.
func (t Time) Compare(other Time) int { return t.time.Compare(other.time) }

// MarshalText returns the time as its item held it.
func (t Time) MarshalText() ([]byte, error) { return t.time.MarshalText() }

// UnmarshalText is [ParseTime].
func (t *Time) UnmarshalText(json []byte) error { return t.time.UnmarshalText(json) }

// Range is the items that were modified between two times.
type Range struct {
	// From is excluded, and To included. The first range of a list has no lower bound, whatever its From.
	From, To Time
	// Open says that there is no To yet: the range closes at the greatest time received.
	Open bool `json:",omitempty"`
	// Count is how many items the client holds in it, stale ones too.
	Count int
}

// String gives "10-20:2", or "20->".
func (r Range) String() string { return r.stored().String() }

func (r Range) stored() mirror.Range {
	return mirror.Range{From: r.From.time, To: r.To.time, Open: r.Open, Count: r.Count}
}

// Options says when ranges are merged. Start from [DefaultOptions].
type Options struct {
	// MaxChunks is the most ranges that a client holds. 0 means the default.
	MaxChunks int
	// MinValidRatio is the share of a range's items that must still be in it, or it is the first to be merged. 0 means none.
	MinValidRatio float64
}

// DefaultOptions allows 5 ranges, and asks for a valid ratio of 0.9.
func DefaultOptions() Options { return Options{mirror.DefaultMaxChunks, mirror.DefaultMinValidRatio} }

// Ranges says what to hold next, given when each item of the collection was
// last modified, and the closed ranges that are held now, oldest first.
//
// With nothing newer than the last range, it returns the same ranges. Otherwise it appends an open
// one, and first merges two if there would be too many. A merged range counts the items that are in it now.
func Ranges(items iter.Seq[Time], ranges []Range, o Options) (next []Range) {
	held := make([]mirror.Range, len(ranges))
	for i, r := range ranges {
		held[i] = r.stored()
	}
	times := func(yield func(mirror.Time) bool) { items(func(t Time) bool { return yield(t.time) }) }
	for _, r := range mirror.Ranges(times, held, mirror.Options(o)) {
		next = append(next, Range{From: Time{r.From}, To: Time{r.To}, Open: r.Open, Count: r.Count})
	}
	return next
}
