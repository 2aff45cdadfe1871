package test

import (
	"errors"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	h "github.com/larderfs/larder/test/harness"
)

// A contender is an empty filesystem, mounted at dir.
type contender struct {
	dir              string
	remount, discard func()
}

func startLarder(m *h.Mount) contender {
	m.Start()
	return contender{m.Dir, func() { m.Remount() }, func() {
		m.Unmount()
		h.Check(m.T, os.RemoveAll(m.CacheDir))
	}}
}

func startGocryptfs(m *h.Mount) contender {
	const mount, unmount = "gocryptfs -q -nosyslog -passfile password cipher plain >>peer.log 2>&1", "fusermount3 -u plain"
	m.Shell("mkdir cipher plain; echo benchmark >password; gocryptfs -q -init -scryptn 10 -passfile password cipher; " + mount)
	return contender{m.Home + "/plain", func() { m.Shell(unmount + "; " + mount) }, func() { m.Shell(unmount + "; rm -r cipher plain") }}
}

// race runs each workload once, and returns its seconds.
func race(m *h.Mount, c contender, data []byte) map[string]float64 {
	defer c.discard()
	times := map[string]float64{}
	measure := func(name string, work func()) {
		m.Shell("sync -f .") // not the last workload's writing back
		times[name] = h.Seconds(work)
	}
	measure("write", func() {
		file := h.Open(m.T, c.dir+"/large", os.O_CREATE|os.O_WRONLY)
		for block := range slices.Chunk(data, h.MiB) {
			_, err := file.Write(block)
			h.Check(m.T, err)
		}
		h.Check(m.T, errors.Join(file.Sync(), file.Close()))
	})
	c.remount()
	measure("read", func() {
		file, block := h.Open(m.T, c.dir+"/large", os.O_RDONLY), make([]byte, h.MiB)
		for range len(data) / h.MiB {
			_, err := io.ReadFull(file, block)
			h.Check(m.T, err)
		}
		h.Check(m.T, file.Close())
	})
	measure("unpack", func() { m.Run(m.Command("tar", "-xf", "source.tar", "-C", c.dir)).Want(m.T, 0) })
	return times
}

// Writes and syncs 1 GiB of noise, reads it after a remount, and unpacks Go's
// source tree. Target: each speed-up over gocryptfs is at least 1.
func BenchmarkBesideGocryptfs(b *testing.B) {
	h.NeedTools(b, "gocryptfs", "fusermount3", "tar")
	m := benchMount(b)
	goRoot, err := exec.Command("go", "env", "GOROOT").Output()
	h.Check(b, err)
	m.Run(m.Command("tar", "-chf", "source.tar", "--mode=u+w", "-C", strings.TrimSpace(string(goRoot)), "src")).Want(b, 0)
	data := h.Random("large", h.GiB)
	starts := map[string]func(*h.Mount) contender{"larder": startLarder, "gocryptfs": startGocryptfs}
	order, times := []string{"larder", "gocryptfs"}, map[string][]float64{}
	for range benchRounds {
		for _, name := range order {
			for workload, took := range race(m, starts[name](m), data) {
				times[workload+"-"+name] = append(times[workload+"-"+name], took)
			}
		}
		slices.Reverse(order)
	}
	b.ReportMetric(0, "ns/op")
	for name, rounds := range times {
		b.ReportMetric(h.Median(rounds), name+"-s")
		if workload, ok := strings.CutSuffix(name, "-larder"); ok {
			b.ReportMetric(h.Median(times[workload+"-gocryptfs"])/h.Median(rounds), workload+"-speed-up")
		}
	}
}
