package tiering

import (
	"fmt"
	"net/http"
	"os"
	"sync"
	"testing"

	h "github.com/larderfs/larder/test/internal/harness"
	"github.com/larderfs/larder/test/internal/s3test"
)

const (
	litterSize = 100 * h.KiB
	// Larger, so that a pack with any deleted file is mostly dead, wherever a commit cuts it.
	deadSize  = 120 * h.KiB
	keptFiles = 8
	// What the kept files take on the remote, once all else is gone.
	keptLeast, keptMost = keptFiles * litterSize, keptFiles*litterSize + 64*h.KiB
)

// litter leaves the remote with packs that are mostly dead, and the cache with none of them.
func litter(m *h.Mount) (kept []string) {
	m.T.Helper()
	var dead []string
	for i, name := range numbered("d/", 4*keptFiles) {
		if i%4 == 0 {
			put(m, litterSize, name)
			kept = append(kept, name)
		} else {
			put(m, deadSize, name)
			dead = append(dead, name)
		}
	}
	m.Sync()
	onPaths(m, "evict", "d").Want(m.T, 0)
	for _, name := range dead {
		h.Check(m.T, os.Remove(m.Path(name)))
	}
	awaitSent(m)
	return kept
}

func gcNow(m *h.Mount) {
	m.T.Helper()
	m.Larder("gc", m.Dir, "--older-than", "0s").Want(m.T, 0)
}

func wantOnlyKept(t *testing.T, server *s3test.Server) {
	t.Helper()
	wantBetween(t, "bytes on the remote", sizeOf(server.Objects(t)), keptLeast, keptMost)
}

func TestGcDeletesOnlyAfterTheGracePeriod(t *testing.T) {
	m, server := startReleaseOnS3(t)
	kept := litter(m)
	before := server.Objects(t)
	m.Larder("gc", m.Dir).Want(t, 0)
	m.Larder("gc", m.Dir, "--older-than", "1h").Want(t, 0)
	after := server.Objects(t)
	for name, content := range before {
		h.Equal(t, name+" is as it was", string(after[name]) == string(content), true)
	}

	m.Larder("gc", m.Dir, "--older-than", "1ms").Want(t, 0)
	wantOnlyKept(t, server)
	after = server.Objects(t)
	for name := range inFolder(before, "commits") {
		content, exists := after[name]
		h.Equal(t, name+" is there, and empty", exists && len(content) == 0, true)
	}
	m.Larder("gc", m.Dir, "--older-than", "-1s").Want(t, 2)
	moveToFresh(m).WantPut(litterSize, kept...)
}

func TestGcKilledAtEachStep(t *testing.T) {
	if h.HandOff(t) {
		return
	}
	m, server := startReleaseOnS3(t)
	kept := litter(m)
	// Each run gets a step further than the last, from whatever that left.
	for _, step := range []struct {
		method, folder string
		pass           int64
	}{
		{http.MethodGet, "packs", 1},
		{http.MethodPut, "packs", 0},
		{http.MethodPut, "commits", 0},
		{http.MethodPut, "checkpoints", 0},
		{http.MethodPut, "retired", 0},
		{http.MethodDelete, "packs", 1},
		{http.MethodDelete, "retired", 0},
	} {
		t.Logf("%+v", step)
		gate := holdRequests(server, requestTo(step.method, step.folder), step.pass)
		wait := m.Background(m.Command(m.Binary, "gc", m.Dir, "--older-than", "0s"))
		gate.await(t)
		m.Kill()
		gate.drop()
		wait().Want(t, 1)
		fresh := newFresh(m)
		fresh.Start("--read-only")
		fresh.WantPut(litterSize, kept...)
		fresh.Unmount()
		m.Start()
	}
	gcNow(m)
	wantOnlyKept(t, server)
	m.Larder("fsck", m.Dir, "--remote-data").Want(t, 0)
	moveToFresh(m).WantPut(litterSize, kept...)
}

func TestGcBesideAReaderAWriterAndAnOpenDeletedFile(t *testing.T) {
	if h.HandOff(t) {
		return
	}
	m, _ := startOnS3(t)
	putAbsent(m, h.MiB, "deleted")
	kept := litter(m)
	deleted := h.Open(t, m.Path("deleted"), os.O_RDONLY)
	remove(t, m.Path("deleted"))

	var workers sync.WaitGroup
	stop := make(chan struct{})
	finish := sync.OnceFunc(func() { close(stop); workers.Wait() })
	defer finish()
	repeat := func(work func(turn int) error) {
		workers.Go(func() {
			for turn := 0; ; turn++ {
				if err := work(turn); err != nil {
					t.Error(err)
					return
				}
				select {
				case <-stop:
					return
				default:
				}
			}
		})
	}
	repeat(func(turn int) error { return readBack(m, kept[turn%len(kept)], litterSize) })
	written := map[string]string{}
	repeat(func(turn int) error { // content comes back after it has died, which tempts deduplication
		name, seed := fmt.Sprint("written", turn%5), fmt.Sprintf("d/%03d", turn%31)
		written[name] = seed
		return os.WriteFile(m.Path(name), h.Random(seed, deadSize), 0o644)
	})
	for range 4 {
		gcNow(m)
		onPaths(m, "evict", "d").Want(t, 0)
	}
	finish()
	wantOpenContent(t, deleted, h.Random("deleted", h.MiB))

	fresh := moveToFresh(m)
	fresh.WantPut(litterSize, kept...)
	for name, seed := range written {
		h.WantContent(t, fresh.Path(name), h.Random(seed, deadSize))
	}
}
