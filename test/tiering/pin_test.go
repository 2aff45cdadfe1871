package tiering

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	h "github.com/larderfs/larder/test/internal/harness"
)

func TestPinCoversLaterFilesAndSurvivesARemount(t *testing.T) {
	if h.HandOff(t) {
		return
	}
	m, _ := startReleaseOnS3(t)
	m.WatchLimit(maxSize)
	putAbsent(m, h.MiB, "d/early", "outside", "moved")
	onPaths(m, "pin", "d").Want(t, 0)
	wantState(m, "cached", "d/early")
	put(m, h.MiB, "d/sub/late")
	h.Check(t, os.Rename(m.Path("moved"), m.Path("d/moved")))
	h.Eventually(t, func() error {
		if state, err := h.Xattr(m.Path("d/moved"), "user.larder.state"); state != "cached" {
			return fmt.Errorf("a file moved under a pin is %s (%w)", state, err)
		}
		return nil
	})
	pinned := []string{"d/early", "d/sub/late", "d/moved"}
	put(m, 20*h.MiB, "pressure")
	wantState(m, "cached", pinned...)

	m.Remount()
	m.WantPut(20*h.MiB, "pressure")
	onPaths(m, "evict", "d").Want(t, 0, "pinned")
	wantState(m, "cached", pinned...)
	for _, name := range pinned {
		h.WantXattr(t, m.Path(name), "user.larder.pinned", "1")
	}
	h.WantXattr(t, m.Path("outside"), "user.larder.pinned", "0")
	onPaths(m, "unpin", "d/early").Want(t, 1, "above")

	onPaths(m, "unpin", "d").Want(t, 0)
	h.WantXattr(t, m.Path("d/early"), "user.larder.pinned", "0")
	onPaths(m, "evict", "d").Want(t, 0)
	wantState(m, "absent", pinned...)
}

func TestPinThatCannotFitIsRefusedWithTheSizes(t *testing.T) {
	m, server := startReleaseOnS3(t)
	putAbsent(m, 20*h.MiB, "large")
	putAbsent(m, 7*h.MiB, "first", "second")
	server.ResetRequests()
	wantRefused := func(command, name string, size int) {
		t.Helper()
		output := onPaths(m, command, name).Want(t, 1, "16 MiB", "--max-size").Output
		_, sizes, _ := strings.Cut(output, "holding ")
		var held, limit int
		_, err := fmt.Sscanf(sizes, "%d MiB takes a limit of %d MiB", &held, &limit)
		h.Check(t, err)
		wantBetween(t, "MiB to hold, in whole blocks", held, size, size+1)
		wantBetween(t, "MiB of the limit to ask for", limit, max(held, 17), 2*size)
	}
	wantRefused("pin", "large", 20)
	wantRefused("warm", "large", 20)
	wantBetween(t, "bytes fetched", server.Downloaded(), 0, 32*h.KiB)
	onPaths(m, "pin", "first").Want(t, 0)
	wantRefused("pin", "second", 14)
	h.WantXattr(t, m.Path("large"), "user.larder.pinned", "0")
	h.WantXattr(t, m.Path("second"), "user.larder.pinned", "0")
}

func TestFetchingWaitsForUploadsThatHoldItsRoom(t *testing.T) {
	for _, command := range []string{"warm", "pin"} {
		m, server := startReleaseOnS3(t)
		putAbsent(m, 7*h.MiB, "wanted")
		gate := holdRequests(server, isPackUpload, 0)
		put(m, 8*h.MiB, "unsent")
		time.AfterFunc(time.Second, gate.open)
		onPaths(m, command, "wanted").Want(t, 0)
		wantState(m, "cached", "wanted")
	}
}

func TestWarmEvictAndTheStateOfAFile(t *testing.T) {
	const size = 2 * h.MiB
	m, server := startOnS3(t)
	names := []string{"d/a", "d/sub/b"}
	gate := holdRequests(server, isPackUpload, 0)
	put(m, size, names...)
	h.WantXattr(t, m.Path("d/a"), "user.larder.unsent", "1")
	wantState(m, "cached", names...)
	gate.open()
	m.Sync()
	h.WantXattr(t, m.Path("d/a"), "user.larder.unsent", "0")
	h.Equal(t, "unsent bytes", m.Status().UnsentBytes, 0)

	m.WantPut(size, names...) // into memory and the kernel's cache
	used := m.Status().UsedBytes
	onPaths(m, "evict", "d").Want(t, 0)
	wantState(m, "absent", names...)
	onPaths(m, "status", "d/a").Want(t, 0, "absent")
	wantBetween(t, "bytes freed", used-m.Status().UsedBytes, 2*size-256*h.KiB, used)
	server.ResetRequests()
	m.WantPut(size, "d/a")
	wantBetween(t, "bytes fetched after evict", server.Downloaded(), size-128*h.KiB, size+256*h.KiB)

	onPaths(m, "warm", "d").Want(t, 0)
	wantState(m, "cached", names...)
	server.SetFaults(down)
	m.WantPut(size, names...)
	server.SetFaults(healthy)
	put(m, size, "unsent")
	onPaths(m, "evict", "unsent").Want(t, 0) // which sends it first
	wantState(m, "absent", "unsent")
	m.WantPut(size, "unsent")
	for _, command := range []string{"pin", "unpin", "warm", "evict"} {
		onPaths(m, command, "missing").Want(t, 1, "missing")
		m.Larder(command).Want(t, 2)
	}
}

func TestEvictRefusesToDropTheOnlyCopy(t *testing.T) {
	m := newLocal(t)
	m.Start()
	put(m, h.MiB, "a")
	onPaths(m, "evict", "a").Want(t, 1, "only copy")
	m.WantPut(h.MiB, "a")
}

func TestWatchFollowsTheStatus(t *testing.T) {
	if h.HandOff(t) {
		return
	}
	m, server := startReleaseOnS3(t)
	screen := h.Open(t, m.Home+"/screen", os.O_CREATE|os.O_WRONLY)
	watch := m.Command(m.Binary, "status", "--watch", m.Dir)
	watch.Stdout = screen
	h.Check(t, watch.Start())
	awaitText := func(text string) {
		h.Eventually(t, func() error {
			if shown := string(h.Read(t, screen.Name())); !strings.Contains(shown, text) {
				return fmt.Errorf("no %q in:\n%s", text, shown)
			}
			return nil
		})
	}
	awaitText("16 MiB")
	server.SetFaults(refusing)
	put(m, h.MiB, "a")
	awaitText("refused access")
	server.SetFaults(healthy)
	h.Check(t, watch.Process.Signal(os.Interrupt))
	_ = watch.Wait() // it only has to end
	awaitSent(m)
}
