package test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/larderfs/larder/cache"
	h "github.com/larderfs/larder/test/internal/harness"
)

const (
	benchSecret = "benchmark"
	benchRounds = 3
	// What RssAnon may take beyond --memory.
	memoryAllowance = 100 * h.MiB
)

func benchMount(b *testing.B, flags ...string) *h.Mount {
	m := h.New(b, flags...)
	m.Env, m.Lifetime = []string{"LARDER_PASSPHRASE=" + benchSecret}, 30*time.Minute
	return m
}

func objectName(i int) string { return fmt.Sprintf("%d/%d", i%100, i) }

// withObjects fills a cache through the library, which is faster than a mount.
func withObjects(b *testing.B, count int) *h.Mount {
	m := benchMount(b)
	store, err := cache.Open(m.CacheDir, cache.Options{Secret: []byte(benchSecret)})
	h.Check(b, err)
	for i := range count {
		h.Check(b, store.Put(objectName(i), bytes.NewReader(h.Random(objectName(i), 64))))
	}
	h.Check(b, store.Close())
	return m
}

// lookupMicroseconds asks for each name once, so that the kernel's cache answers none.
func lookupMicroseconds(m *h.Mount, objects int) float64 {
	const lookups = 10_000
	picks := rand.Perm(objects)[:lookups]
	return 1e6 / lookups * h.Seconds(func() {
		var stat unix.Stat_t
		for _, i := range picks {
			h.Check(m.T, unix.Lstat(m.Path(objectName(i)), &stat))
		}
	})
}

// Targets: ready within 2 s, a lookup ratio of at most 2, and memory under its bound.
func BenchmarkMillionObjects(b *testing.B) {
	const few, many = 10_000, 1_000_000
	small, large := withObjects(b, few), withObjects(b, many)
	var ready, readyAfterKill, lookupFew, lookupEarly, lookupMany []float64
	for round := range benchRounds {
		small.Start()
		lookupFew = append(lookupFew, lookupMicroseconds(small, few))
		small.Unmount()
		ready = append(ready, h.Seconds(func() { large.Start() }))
		lookupEarly = append(lookupEarly, lookupMicroseconds(large, many))
		large.Remount()
		large.Sync() // waits for the check of the index
		lookupMany = append(lookupMany, lookupMicroseconds(large, many))
		for i := range 5000 { // a journal to replay
			h.Check(b, large.Put(fmt.Sprintf("%s.%d", objectName(i), round), 4*h.KiB))
		}
		large.Kill()
		readyAfterKill = append(readyAfterKill, h.Seconds(func() { large.Start() }))
		large.Unmount()
	}
	large.Start()
	peak := h.Peak(b, large.Memory)
	large.Shell("find mnt -size +1M")
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(h.Median(ready), "ready-s")
	b.ReportMetric(h.Median(readyAfterKill), "ready-after-kill-s")
	b.ReportMetric(h.Median(lookupFew), "lookup-10k-µs")
	b.ReportMetric(h.Median(lookupEarly), "lookup-1M-during-check-µs")
	b.ReportMetric(h.Median(lookupMany), "lookup-1M-µs")
	b.ReportMetric(h.Median(lookupMany)/h.Median(lookupFew), "lookup-ratio")
	reportMemory(b, peak(), 256*h.MiB)
}

func reportMemory(b *testing.B, peak, memory int64) {
	b.ReportMetric(float64(peak)/h.MiB, "RssAnon-MiB")
	b.ReportMetric(float64(memory+memoryAllowance)/h.MiB, "RssAnon-bound-MiB")
}

// Target: memory under its bound, while 10,000 open files get 1.25 GiB in turns and are read back.
func BenchmarkManyOpenFiles(b *testing.B) {
	const files, turns, piece = 10_000, 4, 32 * h.KiB
	for _, memory := range []int64{32 * h.MiB, 256 * h.MiB} {
		b.Run(fmt.Sprint("memory=", memory/h.MiB, "MiB"), func(b *testing.B) {
			m := benchMount(b, "--memory", fmt.Sprint(memory))
			m.Start()
			peak := h.Peak(b, m.Memory)
			open := make([]*os.File, files)
			for i := range open {
				open[i] = h.Open(b, m.Path(fmt.Sprint(i)), os.O_CREATE|os.O_RDWR)
			}
			for turn := range int64(turns) {
				for i, file := range open {
					h.WriteAt(b, file, h.Random(fmt.Sprint(i, turn), piece), turn*piece)
				}
			}
			for _, file := range open {
				h.Check(b, unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED))
				h.Equal(b, "size", len(h.Read(b, file.Name())), turns*piece)
			}
			b.ReportMetric(0, "ns/op")
			reportMemory(b, peak(), memory)
		})
	}
}
