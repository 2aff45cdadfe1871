package tiering

import (
	"net/http"
	"os"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	h "github.com/larderfs/larder/test/internal/harness"
	"github.com/larderfs/larder/test/internal/s3test"
)

// dropFromKernel makes the next read of a file reach the daemon.
func dropFromKernel(m *h.Mount, name string) {
	m.T.Helper()
	file := h.Open(m.T, m.Path(name), os.O_RDONLY)
	h.Check(m.T, unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED))
	h.Check(m.T, file.Close())
}

func TestFindFillsTheTiersAbove(t *testing.T) {
	m, server := startOnS3(t)
	putAbsent(m, h.MiB, "a")
	m.WantPut(h.MiB, "a")
	wantState(m, "cached", "a")
	first := m.Status().Tiers
	h.Equal(t, "the remote was hit", first.Remote.Hits > 0, true)
	server.ResetRequests()
	dropFromKernel(m, "a")
	m.WantPut(h.MiB, "a")
	h.Equal(t, "memory was hit", m.Status().Tiers.Memory.Hits > first.Memory.Hits, true)
	m.Remount()
	m.WantPut(h.MiB, "a")
	h.Equal(t, "the disk was hit", m.Status().Tiers.Disk.Hits > 0, true)
	h.Equal(t, "hits of the remote", m.Status().Tiers.Remote.Hits, 0)
	wantBetween(t, "bytes fetched again", server.Downloaded(), 0, 32*h.KiB)
}

func TestRandomReadFetchesLittleAndAStreamReadsAhead(t *testing.T) {
	const size = 10 * h.MiB
	m, server := startOnS3(t)
	putAbsent(m, size, "a")
	want, got := h.Random("a", size), make([]byte, 4*h.KiB)
	file := h.Open(t, m.Path("a"), os.O_RDONLY)
	for _, offset := range []int{7*h.MiB + 12345, 2*h.MiB - 100, 9 * h.MiB} {
		server.ResetRequests()
		_, err := file.ReadAt(got, int64(offset))
		h.Check(t, err)
		h.Equal(t, "the bytes are right", string(got) == string(want[offset:][:len(got)]), true)
		wantBetween(t, "bytes fetched for 4 KiB", server.Downloaded(), 4*h.KiB, 300*h.KiB)
	}
	h.Check(t, file.Close())
	wantState(m, "partial", "a")

	var underWay atomic.Int64
	var overlapped atomic.Bool
	server.SetFaults(s3test.Faults{Intercept: func(w http.ResponseWriter, r *http.Request, s3 http.Handler) {
		if underWay.Add(1) > 2 {
			overlapped.Store(true)
		}
		time.Sleep(100 * time.Millisecond) // a distant remote
		underWay.Add(-1)
		s3.ServeHTTP(w, r)
	}})
	server.ResetRequests()
	m.WantPut(size, "a")
	h.Equal(t, "three requests were under way at once", overlapped.Load(), true)
	wantBetween(t, "requests for the whole file", server.TotalRequests(), 1, 40)
	wantBetween(t, "bytes fetched for it", server.Downloaded(), size-h.MiB, size+h.MiB)
}

func TestSmallFileBringsItsNeighbours(t *testing.T) {
	const size = 8 * h.KiB
	m, server := startReleaseOnS3(t)
	names := numbered("d/", 100)
	put(m, size, names...)
	fresh := moveToFresh(m)
	server.ResetRequests()
	fresh.WantPut(size, names...)
	wantBetween(t, "requests for 100 files", server.TotalRequests(), 1, 6)
}

func TestScanDoesNotFlushWhatIsUsedAgainAndAgain(t *testing.T) {
	if h.HandOff(t) {
		return
	}
	const size = h.MiB
	m, _ := startReleaseOnS3(t)
	scanned := numbered("scanned", 40)
	put(m, size, append([]string{"hot", "cold"}, scanned...)...)
	m = moveToFresh(m)
	m.WantPut(size, "cold")
	for range 3 {
		m.WantPut(size, "hot")
		time.Sleep(1100 * time.Millisecond) // uses in one burst count as one
	}
	m.WantPut(size, scanned...)
	wantState(m, "cached", "hot", scanned[len(scanned)-1])
	wantState(m, "absent", "cold", scanned[0])
}
