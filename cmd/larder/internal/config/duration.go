package config

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"
)

const day = 24 * time.Hour

// Duration is a flag for a Go duration that may start with days.
type Duration time.Duration

var leadingDays = regexp.MustCompile(`^(\d+(?:\.\d+)?)d(.*)$`)

// Type implements pflag's Value.
func (*Duration) Type() string { return "duration" }

func (d *Duration) String() string {
	if plain := time.Duration(*d); plain == 0 || plain%day != 0 {
		return plain.String()
	}
	return fmt.Sprintf("%dd", *d/Duration(day))
}

// Set implements pflag's Value.
func (d *Duration) Set(text string) error {
	var days float64
	text = strings.Join(strings.Fields(text), "")
	if parts := leadingDays.FindStringSubmatch(text); parts != nil {
		days, _ = strconv.ParseFloat(parts[1], 64) // out of range gives infinity, which is refused below
		text = "0s" + parts[2]
	}
	rest, err := time.ParseDuration(text)
	if err != nil || rest < 0 || days*float64(day)+float64(rest) >= math.MaxInt64 {
		return errors.New("it is not a length of time; write one like 7d, 12h, 5m or 0s")
	}
	*d = Duration(time.Duration(days*float64(day)) + rest)
	return nil
}
