package test

import (
	"fmt"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	h "github.com/larderfs/larder/test/internal/harness"
)

const evictedSize = h.MiB

func putRange(m *h.Mount, from, to int) {
	m.T.Helper()
	for i := from; i < to; i++ {
		h.Check(m.T, m.Put(fmt.Sprint(i), evictedSize))
	}
}

// survivors returns which of the files 0 to count are left, and checks that they are whole.
func survivors(m *h.Mount, count int) (left []int) {
	m.T.Helper()
	m.Sync()
	for i := range count {
		if _, err := os.Stat(m.Path(fmt.Sprint(i))); err != nil {
			h.WantError(m.T, "an evicted file", err, unix.ENOENT)
			continue
		}
		m.WantPut(evictedSize, fmt.Sprint(i))
		left = append(left, i)
	}
	return left
}

// wantFirstAndNewest checks that file 0, which was used again, outlived some that came after it.
func wantFirstAndNewest(t *testing.T, left []int, count int) {
	t.Helper()
	if len(left) < 3 || left[0] != 0 || left[1] == 1 || left[1] != count-len(left)+1 {
		t.Errorf("of %d files, these are left: %v; want 0 and the newest", count, left)
	}
}

func TestEvictsLeastRecentlyUsed(t *testing.T) {
	for name, between := range map[string]func(*h.Mount){"in one mount": func(*h.Mount) {}, "over a remount": func(m *h.Mount) { m.Remount() }} {
		t.Run(name, func(t *testing.T) {
			m := h.Start(t, "--max-size", "32MiB", "--when-full", "evict")
			m.WatchLimit(32 * h.MiB)
			putRange(m, 0, 20)
			before := m.Status()
			m.WantPut(evictedSize, "0")
			h.Equal(t, "tiers, as the kernel served the read", m.Status().Tiers, before.Tiers)
			h.Equal(t, "evictions while there is room", before.Evictions, 0)
			between(m)
			putRange(m, 20, 35)
			left := survivors(m, 35)
			wantFirstAndNewest(t, left, 35)
			h.Equal(t, "evictions", m.Status().Evictions, int64(35-len(left)))
			h.Equal(t, "names", len(h.Names(t, m.Dir)), len(left)+5)
			h.Equal(t, "over half the limit is kept", len(left) > 16, true)
		})
	}
}

func TestLowerLimitEvicts(t *testing.T) {
	m := h.Start(t, "--when-full", "evict")
	putRange(m, 0, 24)
	m.WantPut(evictedSize, "0")
	m.Remount("--max-size", "16MiB")
	m.WatchLimit(16 * h.MiB)
	wantFirstAndNewest(t, survivors(m, 24), 24)
}

func TestEvictionSparesOpenAndPartialFiles(t *testing.T) {
	m := h.Start(t, "--max-size", "16MiB", "--when-full", "evict")
	m.WatchLimit(16 * h.MiB)
	h.Check(t, m.Put("open", h.MiB))
	h.Check(t, m.Put("partial/f", h.MiB))
	file := h.Open(t, m.Path("open"), os.O_RDONLY)
	putRange(m, 0, 30)
	h.WantError(t, "a file larger than the cache", m.Put("huge", 20*h.MiB), unix.ENOSPC)
	h.Check(t, file.Close())
	m.Remount()
	m.WantPut(h.MiB, "open", "partial/f")
}
