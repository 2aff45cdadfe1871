package mirror

import (
	"cmp"
	"fmt"
	"math"
	"math/big"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/tidwall/gjson"
)

const (
	maxTimeBytes = 80
	perWhole     = 1e18
)

// instant orders times: a number, or the seconds since 1970.
type instant struct {
	whole int64
	// part is in 1/perWhole.
	part uint64
}

func (a instant) compare(b instant) int {
	return cmp.Or(cmp.Compare(a.whole, b.whole), cmp.Compare(a.part, b.part))
}

// futureBefore returns where the future starts, if a time lies in it, as a date or as a number of seconds, milliseconds,
// microseconds or nanoseconds. A day allows for zones and clocks. To take a counter for a time costs only a request or two.
func futureBefore(at instant, now time.Time) (start instant, lies bool) {
	const farthest = 200 // times the years since 1970, which takes in the year 9999
	for _, perSecond := range []int64{1, 1e3, 1e6, 1e9} {
		if start.whole = now.Add(24*time.Hour).Unix() * perSecond; at.whole > start.whole && at.whole/farthest < start.whole {
			return start, true
		}
	}
	return instant{}, false
}

// Time is when an item was modified, in the form that its source uses. The zero value is 0.
type Time struct {
	at   instant
	json string
}

// Number returns a time that is a whole number.
func Number(n int64) Time { return Time{instant{whole: n}, strconv.FormatInt(n, 10)} }

var (
	numberPattern = regexp.MustCompile(`^-?\d+(\.\d+)?([eE][-+]?\d{1,2})?$`)
	// A date with no zone counts as UTC, which keeps the order.
	dateLayouts = []string{
		time.RFC3339, "2006-01-02T15:04:05", "2006-01-02T15:04:05Z0700", "2006-01-02T15:04:05Z07", "2006-01-02T15:04Z07:00", "2006-01-02T15:04",
		time.DateTime, "2006-01-02 15:04:05Z07:00", "2006-01-02 15:04:05Z07", "2006-01-02 15:04:05 Z0700", "2006-01-02 15:04:05 MST", "2006-01-02 15:04",
		time.DateOnly, "2006/01/02 15:04:05", "2006/01/02 15:04:05 Z0700", "2006/01/02", time.RFC1123, time.RFC1123Z,
	}
)

// ParseTime reads a JSON value: a number, a date or a number in a string, or either in MongoDB's Extended JSON.
func ParseTime(json string) (Time, error) {
	if len(json) <= maxTimeBytes {
		if at, ok := parseInstant(gjson.Parse(json)); ok {
			return Time{at, json}, nil
		}
	}
	return Time{}, fmt.Errorf("%.40q is neither a number nor a date such as 2024-05-31T12:00:00Z", json)
}

func parseInstant(value gjson.Result) (instant, bool) {
	switch {
	case value.Type == gjson.Number:
		return parseNumber(value.Raw)
	case value.Type == gjson.String:
		for _, layout := range dateLayouts {
			if date, err := time.Parse(layout, value.Str); err == nil {
				return instantOf(date), true
			}
		}
		return parseNumber(value.Str)
	case value.Get("$timestamp").Exists():
		return instant{value.Get("$timestamp.t").Int(), value.Get("$timestamp.i").Uint()}, true
	}
	if date := value.Get("$date"); date.Exists() && date.Type != gjson.String {
		milli, ok := parseInstant(date)
		return instantOf(time.UnixMilli(milli.whole)), ok
	}
	if inner := value.Get("$*"); value.IsObject() && inner.Type == gjson.String {
		return parseInstant(inner)
	}
	return instant{}, false
}

func instantOf(date time.Time) instant {
	return instant{date.Unix(), uint64(date.Nanosecond()) * (perWhole / 1e9)}
}

// parseNumber goes through no float, which would tie times in nanoseconds.
func parseNumber(text string) (instant, bool) {
	if whole, err := strconv.ParseInt(text, 10, 64); err == nil {
		return instant{whole: whole}, true
	}
	if !numberPattern.MatchString(text) {
		return instant{}, false
	}
	number, _ := new(big.Rat).SetString(text)
	whole, rest := new(big.Int).DivMod(number.Num(), number.Denom(), new(big.Int))
	rest.Div(rest.Mul(rest, big.NewInt(perWhole)), number.Denom())
	return instant{whole.Int64(), rest.Uint64()}, whole.IsInt64() && whole.Int64() > math.MinInt64
}

// JSON returns the time as its item held it.
func (t Time) JSON() string { return cmp.Or(t.json, "0") }

// String returns the number or the date, without quotes or wrapping.
func (t Time) String() string {
	value := gjson.Parse(t.JSON())
	for value.IsObject() {
		value = value.Get("*")
	}
	return strings.Trim(value.Raw, `"`)
}

// Compare is negative if t is before other, positive if after, and otherwise 0.
func (t Time) Compare(other Time) int { return t.at.compare(other.at) }

// MarshalText keeps the form of the time.
func (t Time) MarshalText() ([]byte, error) { return []byte(t.JSON()), nil }

// UnmarshalText is [ParseTime].
func (t *Time) UnmarshalText(json []byte) (err error) {
	*t, err = ParseTime(string(json))
	return err
}
