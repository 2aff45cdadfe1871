package tiering

import (
	"net/http"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	h "github.com/larderfs/larder/test/internal/harness"
	"github.com/larderfs/larder/test/internal/s3test"
)

func TestStartWithTheRemoteDown(t *testing.T) {
	if h.HandOff(t) {
		return
	}
	m, server := startOnS3(t)
	putAbsent(m, h.MiB, "d/absent")
	put(m, h.MiB, "d/cached")
	m.Unmount()
	server.SetFaults(down)
	m.Start()
	awaitOffline(m, "")
	wantNames(m, "d", "absent", "cached")
	m.WantPut(h.MiB, "d/cached")
	_, err := os.ReadFile(m.Path("d/absent"))
	h.WantError(t, "an uncached read", err, unix.EIO)
	put(m, h.MiB, "d/new")
	m.Larder("sync", m.Dir, "--timeout", "200ms").Want(t, exitUnsent)
	onPaths(m, "warm", "d/absent").Want(t, 1, "remote")
	m.Larder("status", m.Dir).Want(t, 0, "offline")

	server.SetFaults(healthy)
	awaitSent(m)
	m.WantPut(h.MiB, "d/absent")
	moveToFresh(m).WantPut(h.MiB, "d/absent", "d/cached", "d/new")
}

func TestKilledWhileOfflineSendsAtTheNextMount(t *testing.T) {
	m, server := startReleaseOnS3(t)
	server.SetFaults(down)
	put(m, 2*h.MiB, "a")
	m.Kill()
	gate := holdRequests(server, isPackUpload, 0)
	m.Start() // with no upload able to end
	gate.await(t)
	m.WantPut(2*h.MiB, "a")
	h.WantXattr(t, m.Path("a"), "user.larder.unsent", "1")
	gate.open()
	awaitSent(m)
	m.Kill()
	startFresh(m).WantPut(2*h.MiB, "a")
}

func TestDataDeletedWhileOfflineIsNeverSent(t *testing.T) {
	if h.HandOff(t) {
		return
	}
	m, server := startReleaseOnS3(t)
	server.SetFaults(down)
	put(m, 100*h.KiB, "d/kept")
	put(m, 5*h.MiB, "d/deleted")
	awaitOffline(m, "")
	h.Check(t, os.Remove(m.Path("d/deleted")))
	awaitStatus(m, "rid of the deleted data", func(s h.Status) bool { return s.UnsentBytes < 2*h.MiB })
	server.SetFaults(healthy)
	m.Sync()
	wantBetween(t, "bytes on the remote", sizeOf(server.Objects(t)), 100*h.KiB, 200*h.KiB)
	moveToFresh(m).WantPut(100*h.KiB, "d/kept")
}

func TestFullCacheKeepsUnsentDataWhileOffline(t *testing.T) {
	if h.HandOff(t) {
		return
	}
	m, server := startOnS3(t, "--max-size", "8MiB")
	m.WatchLimit(8 * h.MiB)
	server.SetFaults(down)
	put(m, 2*h.MiB, "kept")
	h.WantError(t, "writing more than fits", m.Put("large", 9*h.MiB), unix.ENOSPC)
	onPaths(m, "evict", "kept").Want(t, 1, "unsent")
	wantState(m, "cached", "kept")
	server.SetFaults(healthy)
	awaitSent(m)
	put(m, 9*h.MiB, "large")
	moveToFresh(m).WantPut(2*h.MiB, "kept")
}

func TestLaterRefusalsMeanOffline(t *testing.T) {
	if h.HandOff(t) {
		return
	}
	m, server := startReleaseOnS3(t)
	noBucket := s3test.Faults{Intercept: func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		s3test.WriteError(w, http.StatusNotFound, "NoSuchBucket", "")
	}}
	for cause, faults := range map[string]s3test.Faults{"refused access": refusing, "does not exist": noBucket} {
		server.SetFaults(faults)
		put(m, h.MiB, cause)
		awaitOffline(m, cause)
		m.UnmountWith(exitUnsent, "--no-wait")
		m.Start()
		awaitOffline(m, cause)
		m.Larder("status", m.Dir).Want(t, 0, cause)
		wantBetween(t, "unsent bytes", m.Status().UnsentBytes, h.MiB, h.MiB+100*h.KiB)
		server.SetFaults(healthy)
		awaitSent(m)
	}
	moveToFresh(m).WantPut(h.MiB, "refused access", "does not exist")
}

func TestFolderThatLooksEmptyIsOffline(t *testing.T) {
	if h.HandOff(t) {
		return
	}
	m, remote := startOnFolder(t)
	putAbsent(m, h.MiB, "d/absent")
	m.Shell("mv remote drive; mkdir remote")
	put(m, h.MiB, "d/while mounted")
	awaitOffline(m, "")
	m.UnmountWith(exitUnsent, "--no-wait")
	m.Start()
	awaitOffline(m, "")
	wantNames(m, "d", "absent", "while mounted")
	_, err := os.ReadFile(m.Path("d/absent"))
	h.WantError(t, "an uncached read", err, unix.EIO)
	m.Larder("gc", m.Dir, "--older-than", "0s").Want(t, 1, "remote")
	m.Larder("fsck", m.Dir).Want(t, 1, "remote")
	h.Equal(t, "files under the bare mount point", len(h.Names(t, remote)), 0)

	m.Shell("mv -T drive remote")
	awaitSent(m)
	moveToFresh(m).WantPut(h.MiB, "d/absent", "d/while mounted")
}
