package harness

import (
	"io/fs"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// DiskUse is what du tells of a folder, in bytes, and how many inodes it holds.
//
// A walk takes time, and could add up a file that then goes and one that comes
// in its place. So only what a second look finds again is counted.
func DiskUse(dir string) (bytes int64, inodes int) {
	seen := map[string]unix.Stat_t{}
	_ = filepath.WalkDir(dir, func(path string, _ fs.DirEntry, _ error) error { // files come and go
		var stat unix.Stat_t
		if unix.Lstat(path, &stat) == nil {
			seen[path] = stat
		}
		return nil
	})
	for path, first := range seen {
		var second unix.Stat_t
		if unix.Lstat(path, &second) == nil && second.Ino == first.Ino {
			bytes += 512 * min(first.Blocks, second.Blocks)
			inodes++
		}
	}
	return bytes, inodes
}

// Peak samples a measure until the returned function is called, which gives the highest value.
func Peak(t testing.TB, measure func() int64) (stop func() int64) {
	done, peak := make(chan struct{}), make(chan int64)
	go func() {
		for highest := int64(0); ; {
			start := time.Now()
			highest = max(highest, measure())
			pause := min(max(4*time.Since(start), 2*time.Millisecond), 50*time.Millisecond) // leaves the cores to the work
			select {
			case <-done:
				peak <- max(highest, measure())
				return
			case <-time.After(pause):
			}
		}
	}()
	stop = sync.OnceValue(func() int64 {
		close(done)
		return <-peak
	})
	t.Cleanup(func() { stop() })
	return stop
}

// WatchLimit fails the test if du of the cache folder passes a limit from now on.
func (m *Mount) WatchLimit(limit int64) {
	dir := m.CacheDir
	stop := Peak(m.T, func() int64 {
		bytes, _ := DiskUse(dir)
		return bytes
	})
	m.T.Cleanup(func() {
		if peak := stop(); peak == 0 || peak > limit {
			m.T.Errorf("du of the cache folder peaked at %d bytes; the limit is %d", peak, limit)
		}
	})
}
