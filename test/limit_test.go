package test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	h "github.com/larderfs/larder/test/internal/harness"
)

// fill puts files until there is no room, and returns those that fitted.
func fill(t *testing.T, m *h.Mount, prefix string, size int) (names []string) {
	t.Helper()
	for {
		name := fmt.Sprint(prefix, len(names))
		err := m.Put(name, size)
		if errors.Is(err, unix.ENOSPC) {
			h.Check(t, os.RemoveAll(m.Path(name)))
			return names
		}
		h.Check(t, err)
		names = append(names, name)
	}
}

func awaitUseBelow(m *h.Mount, limit int64) {
	m.T.Helper()
	h.Eventually(m.T, func() error {
		m.Sync()
		if used, _ := h.DiskUse(m.CacheDir); used > limit {
			return fmt.Errorf("the cache takes %d bytes, want at most %d", used, limit)
		}
		return nil
	})
}

func TestFillsMostOfTheLimit(t *testing.T) {
	for _, c := range []struct{ limit, file, percent int }{{32 * h.MiB, 100 * h.KiB, 70}, {32 * h.MiB, h.MiB, 70}, {h.GiB, 4 * h.MiB, 90}} {
		t.Run(fmt.Sprintf("%dMiB with %dKiB files", c.limit/h.MiB, c.file/h.KiB), func(t *testing.T) {
			m := startRelease(t, "--max-size", fmt.Sprint(c.limit))
			m.WatchLimit(int64(c.limit))
			names := fill(t, m, "f", c.file)
			percent := 100 * len(names) * c.file / c.limit
			t.Logf("filled %d%%", percent)
			h.Equal(t, "filled enough", percent >= c.percent, true)
			h.Equal(t, "status names the size needed", strings.Contains(m.Status().LastError, "needs at least"), true)
			m.Remount()
			m.WantPut(c.file, names...)
		})
	}
}

func TestTinyFilesStayWithinTheLimit(t *testing.T) {
	const files, limit = 50_000, 56 * h.MiB // 1 KiB a file, and the least cache
	m := startRelease(t, "--max-size", fmt.Sprint(limit))
	m.WatchLimit(limit)
	for i := range files {
		h.Check(t, m.Put(fmt.Sprint(i), 20))
	}
	if _, inodes := h.DiskUse(m.CacheDir); inodes > 100 {
		t.Errorf("the cache takes %d of the host's inodes", inodes)
	}
	m.Remount()
	h.Equal(t, "names", len(h.Names(t, m.Dir)), files+5)
	for i := 0; i < files; i += 97 {
		m.WantPut(20, fmt.Sprint(i))
	}
}

func TestCacheFullOfMetadataCanBeEmptied(t *testing.T) {
	m := startRelease(t, "--max-size", "8MiB")
	m.WatchLimit(8 * h.MiB)
	names := fill(t, m, "f", 0)
	h.Equal(t, fmt.Sprint(len(names), " files are over 4,000"), len(names) > 4000, true)
	m.Remount()
	for _, name := range names {
		h.Check(t, os.Remove(m.Path(name)))
	}
	h.Check(t, m.Put("large", 3*h.MiB))
}

func TestScatteredDeletesGiveRoomBack(t *testing.T) {
	const size = 64 * h.KiB
	m := h.Start(t, "--max-size", "32MiB")
	m.WatchLimit(32 * h.MiB)
	var kept []string
	old := fill(t, m, "old", size)
	for i, name := range old {
		if i%5 == 0 { // a little of every pack
			h.Check(t, os.Remove(m.Path(name)))
		} else {
			kept = append(kept, name)
		}
	}
	added := fill(t, m, "new", size)
	if deleted := len(old) - len(kept); len(added) < deleted*9/10 {
		t.Errorf("%d files fit in the room of %d", len(added), deleted)
	}
	m.Remount()
	m.WantPut(size, append(kept, added...)...)
	m.Shell("rm mnt/old* mnt/new*")
	awaitUseBelow(m, 2*h.MiB)
}

func TestScatteredOverwritesGiveRoomBack(t *testing.T) {
	m := h.Start(t, "--max-size", "16MiB")
	m.WatchLimit(16 * h.MiB)
	content := h.Random("f", 9*h.MiB)
	h.Write(t, m.Path("f"), content)
	random := rand.New(rand.NewPCG(1, 2))
	for i := range 400 { // more than the limit, all told
		patch := h.Random(fmt.Sprint(i), 1+random.IntN(128*h.KiB))
		offset := random.IntN(len(content) - len(patch))
		file := h.Open(t, m.Path("f"), os.O_WRONLY)
		h.WriteAt(t, file, patch, int64(offset))
		h.Check(t, file.Close())
		copy(content[offset:], patch)
	}
	m.Remount()
	h.WantContent(t, m.Path("f"), content)
}

func TestDfShowsTheLimit(t *testing.T) {
	m := h.Start(t, "--max-size", "32MiB")
	df := func() (size, available int64) {
		var stat unix.Statfs_t
		h.Check(t, unix.Statfs(m.Dir, &stat))
		return int64(stat.Blocks) * stat.Bsize, int64(stat.Bavail) * stat.Bsize
	}
	size, before := df()
	h.Equal(t, "size", size, 32*h.MiB)
	h.Check(t, m.Put("f", 8*h.MiB))
	_, after := df()
	if taken := before - after; taken < 7*h.MiB+h.MiB/2 || taken > 9*h.MiB {
		t.Errorf("8 MiB took %d bytes of what was available", taken)
	}
	m.Sync()
	used, _ := h.DiskUse(m.CacheDir)
	if s := m.Status(); s.MaxBytes != size || max(s.UsedBytes-used, used-s.UsedBytes) > h.MiB/2 {
		t.Errorf("du shows %d bytes, and status %+v", used, s)
	}
	h.Check(t, m.Put("rest", int(after)*95/100))
}

var suggestedSize = regexp.MustCompile(`--max-size (\d+MiB)`)

func TestLowerLimitIsRefusedWithASizeThatWorks(t *testing.T) {
	m := h.Start(t)
	h.Check(t, m.Put("f", 20*h.MiB))
	m.Unmount()
	refusal := m.TryStart("--max-size", "8MiB").Want(t, 1, "--max-size", "--when-full evict")
	size := suggestedSize.FindStringSubmatch(refusal.Output)[1]
	m.Start("--max-size", size)
	m.WatchLimit(m.Status().MaxBytes)
	m.WantPut(20*h.MiB, "f")
}

func TestLowerLimitPrunesDeadBytes(t *testing.T) {
	m := h.Start(t)
	for i := range 20 {
		h.Check(t, m.Put(fmt.Sprint(i), h.MiB))
	}
	m.Shell("cd mnt; rm ? 1[1-8]")
	m.Kill()
	m.Start("--max-size", "8MiB")
	m.WatchLimit(8 * h.MiB)
	m.WantPut(h.MiB, "10", "19")
	h.Check(t, m.Put("new", h.MiB))
}
