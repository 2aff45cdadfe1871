package tiering

import (
	"fmt"
	"net/http"
	"os"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	h "github.com/larderfs/larder/test/internal/harness"
	"github.com/larderfs/larder/test/internal/s3test"
)

// The times in these tests are promises to users, and not measures of speed.

func TestSendingStartsByItself(t *testing.T) {
	if h.HandOff(t) {
		return
	}
	m, server := startOnS3(t)
	afterChange := func(what string) {
		t.Helper()
		wantBetween(t, "seconds until a PUT after "+what, h.Seconds(func() { awaitRequests(t, server, http.MethodPut, 1) }), 0, 5)
		awaitSent(m)
		server.ResetRequests()
	}
	m.Sync()
	server.ResetRequests()
	put(m, 100*h.KiB, "a")
	afterChange("a close")
	h.Check(t, os.Rename(m.Path("a"), m.Path("b")))
	afterChange("a rename")
	file := h.Open(t, m.Path("b"), os.O_WRONLY)
	h.WriteAt(t, file, h.Random("b", 200*h.KiB), 0)
	h.Check(t, file.Sync())
	afterChange("an fsync")
	m.Kill()
	startFresh(m).WantPut(200*h.KiB, "b")
}

func TestUnmountGivesUpOnAnUnreachableRemote(t *testing.T) {
	if h.HandOff(t) {
		return
	}
	m, server := startReleaseOnS3(t)
	server.SetFaults(down)
	put(m, 2*h.MiB, "a")
	took := h.Seconds(func() { m.UnmountWith(exitUnsent).Want(t, exitUnsent, "2.0 MiB", "next mount") })
	wantBetween(t, "seconds that unmount waited", took, 14, 25)
	server.SetFaults(healthy)
	m.Start()
	awaitSent(m)
	moveToFresh(m).WantPut(2*h.MiB, "a")
}

func TestUnmountOutwaitsAShortOutage(t *testing.T) {
	if h.HandOff(t) {
		return
	}
	m, server := startReleaseOnS3(t)
	server.SetFaults(down)
	put(m, h.MiB, "a")
	wait := m.Background(m.Command(m.Binary, "unmount", m.Dir))
	awaitOffline(m, "")
	server.SetFaults(healthy)
	wait().Want(t, 0)
	m.AwaitExit()
	startFresh(m).WantPut(h.MiB, "a")
}

func TestHungRemoteHoldsUpOnlyWhatNeedsIt(t *testing.T) {
	if h.HandOff(t) {
		return
	}
	const size = 256 * h.KiB
	m, server := startOnS3(t, "--max-size", "32MiB")
	absent := numbered("absent", 40)
	put(m, size, "cached")
	putAbsent(m, size, absent...)
	m.Remount()
	server.SetFaults(hung)
	server.ResetRequests()
	began := time.Now()
	var readers sync.WaitGroup
	defer readers.Wait()
	for _, name := range absent {
		readers.Go(func() {
			_, err := os.ReadFile(m.Path(name))
			h.WantError(t, "an uncached read", err, unix.EIO)
		})
	}
	awaitRequests(t, server, http.MethodGet, 16)

	// Had any of it waited for the remote, a time-out would have ended that, and shown as offline.
	var stat unix.Statfs_t
	h.Check(t, unix.Statfs(m.Dir, &stat))
	m.WantPut(size, "cached")
	put(m, size, "new")
	wantState(m, "absent", absent[0])
	h.Equal(t, "done before the first time-out", m.Status().Online, true)

	readers.Wait()
	wantBetween(t, "seconds until all uncached reads had failed", time.Since(began).Seconds(), 0, 30)
	awaitOffline(m, "")
	server.SetFaults(healthy)
	m.WantPut(size, absent...)
	awaitSent(m)
}

func TestHungRemoteDoesNotHoldUpMounting(t *testing.T) {
	if h.HandOff(t) {
		return
	}
	m, server := startReleaseOnS3(t)
	server.SetFaults(hung)
	put(m, h.MiB, "a")
	m.UnmountWith(exitUnsent, "--no-wait")
	wantBetween(t, "seconds to mount, which a request's time-out would pass", h.Seconds(func() { m.Start() }), 0, 7.5)
	m.WantPut(h.MiB, "a")
	server.SetFaults(healthy)
	awaitSent(m)
}

func TestIdleMountIsQuiet(t *testing.T) {
	if h.HandOff(t) {
		return
	}
	m, server := startReleaseOnS3(t)
	put(m, h.MiB, "a")
	m.Sync()
	server.ResetRequests()
	time.Sleep(20 * time.Second) // idleness is what is tested
	wantBetween(t, "requests in 20 s", server.TotalRequests(), 0, 4)
	h.Equal(t, "PUTs", server.Requests()[http.MethodPut], 0)
}

func TestRetryAfterHoldsBackTheWholeMount(t *testing.T) {
	if h.HandOff(t) {
		return
	}
	const pause = 4
	m, server := startReleaseOnS3(t)
	m.Sync()
	var mu sync.Mutex
	var arrivals []time.Time
	server.SetFaults(s3test.Faults{Intercept: func(w http.ResponseWriter, r *http.Request, s3 http.Handler) {
		mu.Lock()
		defer mu.Unlock()
		if arrivals = append(arrivals, time.Now()); len(arrivals) > 1 {
			s3.ServeHTTP(w, r)
			return
		}
		w.Header().Set("Retry-After", fmt.Sprint(pause))
		s3test.WriteError(w, http.StatusTooManyRequests, "SlowDown", "")
	}})
	put(m, h.KiB, "a")
	m.Sync()
	mu.Lock()
	defer mu.Unlock()
	wantBetween(t, "seconds until the next request", arrivals[1].Sub(arrivals[0]).Seconds(), pause, h.Patience.Seconds())
}

func TestUploadLimit(t *testing.T) {
	if h.HandOff(t) {
		return
	}
	m, _ := startReleaseOnS3(t, "--upload-limit", "256KiB")
	took := h.Seconds(func() {
		put(m, 2*h.MiB, "a")
		h.Equal(t, "the write returned before the upload", m.Status().UnsentBytes > h.MiB/2, true)
		m.Sync()
	})
	wantBetween(t, "seconds for 2 MiB at 256 KiB/s", took, 7, 24)
	m.Larder("mount", m.Home+"/other", "--upload-limit", "fast").Want(t, 2, "upload-limit")
}
