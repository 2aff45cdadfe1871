package tree

import (
	"testing"
	"time"
)

func TestUploadsYieldOnlyToAShortFastBurst(t *testing.T) {
	const mib, limit = 1 << 20, 4 << 30
	for name, c := range map[string]struct {
		mebibytes    int
		every, pause time.Duration
		want         bool
	}{
		"fast":            {100, time.Millisecond, 0, true},
		"only just begun": {7, time.Millisecond, 0, false},
		"slow":            {100, 20 * time.Millisecond, 0, false},
		"over":            {100, time.Millisecond, 2 * burstGap, false},
		"long":            {3000, time.Millisecond, 0, false},
		"large":           {5000, time.Microsecond, 0, false},
	} {
		var b burst
		now := time.Unix(1e9, 0)
		for range c.mebibytes {
			now = now.Add(c.every)
			b.add(mib, now)
		}
		if got := b.holdsUploads(limit, now.Add(c.pause)); got != c.want {
			t.Errorf("%s: holds uploads = %v, want %v", name, got, c.want)
		}
		if b.end(); b.holdsUploads(limit, now) {
			t.Errorf("%s: holds uploads after its end", name)
		}
	}
}
