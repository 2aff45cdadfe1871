package bench

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	h "github.com/larderfs/larder/test/internal/harness"
)

// grow runs some work at one and at ten times its size, each on a new store with a folder as its remote.
// Targets: for each step, a ratio of the time per unit of at most 1.5, and RssAnon under --memory plus 100 MiB.
func grow(b *testing.B, flags []string, work func(t *trial, times int)) {
	m, perUnit := newMount(b), map[row][]float64{}
	var peak int64
	for _, times := range []int{1, 10} {
		shell(m, "mkdir -p state/remote")
		t := &trial{Mount: m, volume: createLarder(m, nil), record: func(r row, seconds float64) {
			perUnit[r] = append(perUnit[r], seconds/float64(times))
		}}
		m.Flags = append(m.Flags, flags...)
		watchMemory(t, &peak)
		t.volume.mount()
		work(t, times)
		t.stop()
		shell(m, "rm -r state")
	}
	for r, seconds := range perUnit {
		b.ReportMetric(seconds[0], r.name+"-s")
		b.ReportMetric(seconds[1]/seconds[0], r.name+"-ratio")
	}
	b.ReportMetric(float64(peak)/h.MiB, "RssAnon-MiB")
}

func watchMemory(t *trial, peak *int64) {
	var stop func() int64
	mount, unmount := t.volume.mount, t.volume.unmount
	t.volume.mount = func() {
		mount()
		stop = h.Peak(t.T, t.Memory)
	}
	t.volume.unmount = func() {
		*peak = max(*peak, stop())
		unmount()
	}
}

// writeDistinct writes noise of which no two chunks are alike.
func writeDistinct(m *h.Mount, name string, size int) {
	data := h.Random(name, h.MiB)
	withFile(m, name, unix.O_WRONLY|unix.O_CREAT, func(fd int) (err error) {
		for i := 0; i < size/h.MiB && err == nil; i++ {
			binary.BigEndian.PutUint64(data, uint64(i))
			_, err = unix.Write(fd, data)
		}
		return err
	})
}

func largeFile(t *trial, gib int) {
	t.measure(row{name: "write"}, func() { writeDistinct(t.Mount, "large", gib*h.GiB) })
	t.remount()
	t.time(row{name: "read"}, "cat mnt/large >/dev/null")
}

func BenchmarkGrowthOfAFile(b *testing.B) { grow(b, []string{"--max-size", "12GiB"}, largeFile) }

func BenchmarkGrowthWhileEvicting(b *testing.B) { grow(b, []string{"--max-size", "256MiB"}, largeFile) }

func BenchmarkGrowthOfTrees(b *testing.B) {
	grow(b, nil, func(t *trial, trees int) {
		t.time(row{name: "unpack"}, fmt.Sprintf("for i in $(seq %d); do mkdir -p mnt/all/$i; tar -xf source.tar -C mnt/all/$i; done", trees))
		t.remount()
		t.time(row{name: "list"}, "ls -lR mnt/all >/dev/null")
		t.remount()
		t.time(row{name: "pack"}, "tar -cf - mnt/all | cat >/dev/null")
		t.remount()
		t.time(row{name: "remove"}, "rm -rf mnt/all")
	})
}

func BenchmarkGrowthOfAFolder(b *testing.B) {
	grow(b, nil, func(t *trial, times int) {
		t.time(row{name: "create"}, fmt.Sprintf("mkdir mnt/all; cd mnt/all; seq %d | xargs touch", 100_000*times))
		t.remount()
		t.time(row{name: "list"}, "ls -lU mnt/all >/dev/null")
		t.remount()
		t.time(row{name: "remove"}, "rm -rf mnt/all")
	})
}

// Target: reading a file after 100,000 random overwrites, and the last of those, take at most 1.5 times as long as at first.
func BenchmarkGrowthByOverwrites(b *testing.B) {
	const batches, batch = 10, 10_000
	m, seconds := newMount(b), map[string][]float64{}
	var peak int64
	t := &trial{Mount: m, volume: createLarder(m, nil), record: func(r row, took float64) { seconds[r.name] = append(seconds[r.name], took) }}
	watchMemory(t, &peak)
	shell(m, "mkdir -p state/remote")
	t.volume.mount()
	shell(m, "cp large mnt/")
	read := func() {
		t.remount()
		t.time(row{name: "read"}, "cat mnt/large >/dev/null")
	}
	read()
	random := rand.New(rand.NewPCG(1, 2))
	for round := range batches {
		data := h.Random(fmt.Sprint(round), batch*block)
		t.measure(row{name: "overwrite"}, func() {
			withFile(m, "large", os.O_WRONLY, func(fd int) (err error) {
				for ; len(data) > 0 && err == nil; data = data[block:] {
					_, err = unix.Pwrite(fd, data[:block], random.Int64N(h.GiB/block)*block)
				}
				return err
			})
		})
	}
	read()
	t.stop()
	for name, all := range seconds {
		b.ReportMetric(all[0], name+"-s")
		b.ReportMetric(all[len(all)-1]/all[0], name+"-ratio")
	}
	b.ReportMetric(float64(peak)/h.MiB, "RssAnon-MiB")
}

// Target: under 0.5% of a core.
func BenchmarkIdleCore(b *testing.B) {
	const wait = time.Minute
	m := newMount(b)
	shell(m, "mkdir -p state/remote")
	createLarder(m, nil).mount()
	shell(m, "tar -xf source.tar -C mnt; larder sync mnt; sleep 10")
	before := m.CPU()
	time.Sleep(wait)
	b.ReportMetric(100*(m.CPU()-before).Seconds()/wait.Seconds(), "%-of-a-core")
}
