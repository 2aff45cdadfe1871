package tiering

import (
	"errors"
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

func TestFastWriterAndManyReadersStayWithinTheLimit(t *testing.T) {
	const size = 2 * h.MiB
	m, server := startReleaseOnS3(t, "--max-size", "8MiB")
	m.WatchLimit(8 * h.MiB)
	names := numbered("f", 32)
	inParallel := func(names []string, work func(name string) error) {
		var workers sync.WaitGroup
		for _, name := range names {
			workers.Go(func() {
				if err := work(name); err != nil {
					t.Error(err)
				}
			})
		}
		workers.Wait()
	}
	server.SetFaults(s3test.Faults{Latency: 50 * time.Millisecond})
	inParallel(names[:8], func(name string) error { return m.Put(name, size) })
	server.SetFaults(s3test.Faults{Latency: time.Millisecond})
	put(m, size, names[8:]...)
	m.Remount()
	inParallel(names, func(name string) error { return readBack(m, name, size) })
}

// readBack is [h.Mount.WantPut] for other goroutines than the test's.
func readBack(m *h.Mount, name string, size int) error {
	got, err := os.ReadFile(m.Path(name))
	if err == nil && string(got) != string(h.Random(name, size)) {
		return fmt.Errorf("%s has wrong bytes", name)
	}
	return err
}

func TestFileSixteenTimesTheCache(t *testing.T) {
	if h.HandOff(t) { // it mostly waits for the disk
		return
	}
	const limit = 8 * h.MiB
	m, _ := startReleaseOnS3(t, "--max-size", "8MiB")
	m.WatchLimit(limit)
	put(m, 16*limit, "large")
	m.Remount()
	m.WantPut(16*limit, "large")
	wantState(m, "partial", "large")
	h.Equal(t, "evictions are counted", m.Status().Evictions > 0, true)
}

func TestUnmountSendsWhatIsUnsent(t *testing.T) {
	m, server := startReleaseOnS3(t)
	server.SetFaults(s3test.Faults{Latency: 100 * time.Millisecond})
	put(m, 3*h.MiB, "a")
	m.Unmount()
	server.SetFaults(healthy)
	startFresh(m).WantPut(3*h.MiB, "a")
}

func TestChangesShareACommit(t *testing.T) {
	m, server := startReleaseOnS3(t)
	m.Sync()
	before := len(inFolder(server.Objects(t), "commits"))
	took := h.Seconds(func() { put(m, h.KiB, numbered("f", 100)...) })
	m.Sync()
	wantBetween(t, "commits for 100 files", len(inFolder(server.Objects(t), "commits"))-before, 1, 2+int(took))
}

func TestRenameOverAnEmptyFileDuringTheUpload(t *testing.T) {
	m, server := startOnS3(t)
	gate := holdRequests(server, isPackUpload, 0)
	put(m, 3*h.MiB, "d/a.part")
	gate.await(t)
	put(m, 0, "d/a")
	h.Check(t, os.Rename(m.Path("d/a.part"), m.Path("d/a")))
	gate.open()
	fresh := moveToFresh(m)
	wantNames(fresh, "d", "a")
	h.WantContent(t, fresh.Path("d/a"), h.Random("d/a.part", 3*h.MiB))
}

func TestUploadLeavesTimesAlone(t *testing.T) {
	m, server := startReleaseOnS3(t)
	gate := holdRequests(server, isPackUpload, 0)
	put(m, 2*h.MiB, "d/written", "d/set")
	h.Check(t, os.Chtimes(m.Path("d/set"), time.Unix(1e9, 1), time.Unix(1.5e9, 123456789)))
	times := func(m *h.Mount) (all [3][2]unix.StatxTimestamp) {
		for i, name := range []string{"d", "d/written", "d/set"} {
			stat := h.Stat(t, m.Path(name))
			all[i] = [2]unix.StatxTimestamp{stat.Mtime, stat.Ctime}
		}
		return all
	}
	before := times(m)
	h.Equal(t, "nanoseconds", before[2][0].Nsec, 123456789)
	gate.open()
	m.Sync()
	h.Equal(t, "times after the upload", times(m), before)
	h.Equal(t, "times in a fresh cache", times(moveToFresh(m)), before)
}

func TestFailingRequestsAndLostRepliesLoseNothing(t *testing.T) {
	if h.HandOff(t) {
		return
	}
	const size = 700 * h.KiB
	m, server := newOnS3(t, "--max-size", "8MiB")
	server.SetFaults(s3test.Faults{FailShare: 0.3, LoseReplyShare: 0.3})
	m.Start()
	names := numbered("f", 12)
	for i, name := range names {
		if put(m, size, name); i%3 == 0 {
			m.Sync()
		}
	}
	moveToFresh(m).WantPut(size, names...)
}

func TestLostReplyToEachCommitIsNoConflict(t *testing.T) {
	m, server := startOnS3(t)
	var lost sync.Map
	server.SetFaults(s3test.Faults{Intercept: func(w http.ResponseWriter, r *http.Request, s3 http.Handler) {
		if isCommit(r) {
			if _, again := lost.LoadOrStore(r.URL.Path, true); !again {
				s3test.LoseReply(r, s3)
			}
		}
		s3.ServeHTTP(w, r)
	}})
	names := numbered("f", 3)
	for _, name := range names {
		put(m, h.KiB, name)
		m.Sync()
	}
	h.Equal(t, "online", m.Status().Online, true)
	moveToFresh(m).WantPut(h.KiB, names...)
}

func TestStoreThatRejectsChecksums(t *testing.T) {
	m, server := newOnS3(t)
	server.SetFaults(s3test.Faults{RejectChecksums: true})
	m.Start()
	putAbsent(m, 2*h.MiB, "a")
	m.WantPut(2*h.MiB, "a")
}

func TestDeletedFileStaysReadableWhileOpen(t *testing.T) {
	m, _ := startOnS3(t, "--max-size", "8MiB")
	put(m, h.MiB, "deleted")
	m.Remount()
	file := h.Open(t, m.Path("deleted"), os.O_RDONLY)
	h.Check(t, os.Remove(m.Path("deleted")))
	put(m, 10*h.MiB, "pushes it out")
	wantOpenContent(t, file, h.Random("deleted", h.MiB))
}

// wantOpenContent also closes the file.
func wantOpenContent(t *testing.T, file *os.File, want []byte) {
	t.Helper()
	got := make([]byte, len(want))
	_, err := file.ReadAt(got, 0)
	h.Check(t, errors.Join(err, file.Close()))
	h.Equal(t, "the open file is right", string(got) == string(want), true)
}
