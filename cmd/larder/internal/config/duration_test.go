package config

import (
	"testing"
	"time"
)

func TestDurationTakesDays(t *testing.T) {
	for text, want := range map[string]time.Duration{"7d": 7 * day, "1.5d": 36 * time.Hour, "1d12h": 36 * time.Hour, "90m": 90 * time.Minute, "0": 0} {
		var got Duration
		if err := got.Set(text); err != nil || time.Duration(got) != want {
			t.Errorf("%q: got %v, %v; want %v", text, &got, err, want)
		}
	}
	for _, text := range []string{"", "7", "d", "-1d", "-1h", "1d-1h", "1w", "999999999d"} {
		if new(Duration).Set(text) == nil {
			t.Errorf("%q was accepted", text)
		}
	}
}
