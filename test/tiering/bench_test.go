package tiering

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/larderfs/larder/cache/tree"
	h "github.com/larderfs/larder/test/internal/harness"
	"github.com/larderfs/larder/test/internal/s3test"
)

const benchSecret = "benchmark"

var distant = s3test.Faults{Latency: 20 * time.Millisecond}

// benchMount has the default limits, and a remote that is 20 ms away.
func benchMount(b *testing.B) (*h.Mount, *s3test.Server) {
	server := s3test.Start(b)
	server.SetFaults(distant)
	m := h.New(b, "--remote", server.URL(prefix))
	m.Env, m.Lifetime = append(s3test.Env(), "LARDER_PASSPHRASE="+benchSecret), 30*time.Minute
	b.ReportMetric(0, "ns/op")
	return m, server
}

// prepare fills the remote through the library and with no latency, which is faster than a mount.
func prepare(b *testing.B, server *s3test.Server, fill func(*tree.Tree)) {
	s3test.Setenv(b)
	server.SetFaults(healthy)
	store, err := tree.Open(b.TempDir(), tree.Options{Secret: []byte(benchSecret), Remote: server.URL(prefix)})
	h.Check(b, err)
	fill(store)
	h.Check(b, errors.Join(store.Send(b.Context()), store.Close()))
	server.SetFaults(distant)
	server.ResetRequests()
}

func create(b *testing.B, store *tree.Tree, folder tree.Ino, name string) {
	file, _, err := store.Create(b.Context(), folder, name, tree.Spec{Mode: syscall.S_IFREG | 0o644})
	h.Check(b, err)
	_, err = file.WriteAt(h.Random(name, 64), 0)
	h.Check(b, errors.Join(err, file.Close()))
}

func makeFolder(b *testing.B, store *tree.Tree, name string) tree.Ino {
	folder, err := store.Make(b.Context(), tree.Root, name, tree.Spec{Mode: syscall.S_IFDIR | 0o755})
	h.Check(b, err)
	return folder.Ino
}

// Targets: under 100 requests to send Go's source tree, and under 40 for a fresh cache to read its net folder.
func BenchmarkGoSourceTree(b *testing.B) {
	h.NeedTools(b, "tar", "diff")
	m, server := benchMount(b)
	output, err := exec.Command("go", "env", "GOROOT").Output()
	h.Check(b, err)
	goRoot := strings.TrimSpace(string(output))
	m.Run(m.Command("tar", "-chf", "source.tar", "--mode=u+w", "-C", goRoot, "src")).Want(b, 0)
	m.Start()
	server.ResetRequests()
	b.ReportMetric(h.Seconds(func() { m.Shell("tar -xf source.tar -C mnt; larder sync mnt") }), "send-s")
	b.ReportMetric(float64(server.TotalRequests()), "send-requests")
	b.ReportMetric(float64(strings.Count(m.Shell("find mnt/src"), "\n")), "entries")
	m.Unmount()

	server.ResetRequests()
	fresh := startFresh(m)
	b.ReportMetric(float64(server.TotalRequests()), "start-requests")
	server.ResetRequests()
	b.ReportMetric(h.Seconds(func() { m.Run(m.Command("diff", "-r", goRoot+"/src/net", fresh.Path("src/net"))).Want(b, 0) }), "net-s")
	b.ReportMetric(float64(server.TotalRequests()), "net-requests")
}

// Target: at most one request every 5 s, which is 12 a minute.
func BenchmarkIdleMount(b *testing.B) {
	m, server := benchMount(b)
	m.Start()
	put(m, h.MiB, "a")
	m.Sync()
	server.ResetRequests()
	time.Sleep(time.Minute)
	b.ReportMetric(float64(server.TotalRequests()), "requests/min")
}

// Target: ready within 5 s.
func BenchmarkFreshStartAfter10000Commits(b *testing.B) {
	const commits = 10_000
	m, server := benchMount(b)
	prepare(b, server, func(store *tree.Tree) {
		folder := makeFolder(b, store, "d")
		for _, name := range numbered("", commits) {
			create(b, store, folder, name)
			h.Check(b, store.Send(b.Context()))
		}
	})
	b.ReportMetric(h.Seconds(func() { m.Start() }), "ready-s")
	b.ReportMetric(float64(server.TotalRequests()), "requests")
	b.ReportMetric(float64(len(inFolder(server.Objects(b), "commits"))), "commits")
	h.Equal(b, "files", len(h.Names(b, m.Path("d"))), commits)
}

// Target: seconds in all, and no request for each entry.
func BenchmarkFreshListingOf100000Entries(b *testing.B) {
	const entries = 100_000
	m, server := benchMount(b)
	prepare(b, server, func(store *tree.Tree) {
		folder := makeFolder(b, store, "d")
		for _, name := range numbered("", entries) {
			create(b, store, folder, name)
		}
	})
	b.ReportMetric(h.Seconds(func() { m.Start() }), "ready-s")
	b.ReportMetric(h.Seconds(func() { h.Equal(b, "entries", m.Shell("ls -l mnt/d | grep -c ^-"), fmt.Sprintln(entries)) }), "ls-s")
	b.ReportMetric(float64(server.TotalRequests()), "requests")
}

// Target: a ratio of about 1 between cached reads with 40 readers waiting on a hung remote, and before.
func BenchmarkCachedReadsBesideAHungRemote(b *testing.B) {
	const size, readers, rounds = h.MiB, 40, 5
	m, server := benchMount(b)
	m.Start()
	cached, absent := numbered("cached", 40), numbered("absent", readers)
	put(m, size, cached...)
	putAbsent(m, size, absent...)
	millisecondsPerRead := func() float64 {
		var times []float64
		for range rounds {
			for _, name := range cached {
				dropFromKernel(m, name)
				times = append(times, 1000*h.Seconds(func() { h.Equal(b, "size", len(h.Read(b, m.Path(name))), size) }))
			}
		}
		return h.Median(times)
	}
	millisecondsPerRead() // fills the memory tier
	before := millisecondsPerRead()

	server.SetFaults(hung)
	server.ResetRequests()
	var waiting sync.WaitGroup
	for _, name := range absent {
		waiting.Go(func() {
			if _, err := os.ReadFile(m.Path(name)); err != nil {
				h.WantError(b, "an uncached read", err, unix.EIO)
			}
		})
	}
	awaitRequests(b, server, http.MethodGet, 32) // as many as a daemon sends at once
	during := millisecondsPerRead()
	h.Equal(b, "the readers were still waiting", m.Status().Online, true)
	server.SetFaults(distant)
	waiting.Wait()
	b.ReportMetric(before, "before-ms")
	b.ReportMetric(during, "hung-ms")
	b.ReportMetric(during/before, "ratio")
}
