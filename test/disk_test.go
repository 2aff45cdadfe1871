package test

import (
	"errors"
	"fmt"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	h "github.com/larderfs/larder/test/internal/harness"
)

func syncPath(t *testing.T, path string) {
	t.Helper()
	file := h.Open(t, path, os.O_RDONLY)
	h.Check(t, errors.Join(file.Sync(), file.Close()))
}

func TestWhatWasSyncedSurvivesPowerCut(t *testing.T) {
	m := h.New(t, "--max-size", "32MiB")
	disk, cutPower := m.PoweredDisk()
	m.CacheDir = disk + "/new/cache"
	m.Start()
	restart := func() {
		h.Check(t, m.Put("unsynced", h.MiB))
		m.Kill()
		cutPower()
		m.Start()
		if got, err := os.ReadFile(m.Path("unsynced")); !errors.Is(err, unix.ENOENT) {
			h.Check(t, err)
			m.WantPut(len(got), "unsynced")
		}
	}
	h.Check(t, os.Mkdir(m.Path("d"), 0o755))
	syncPath(t, m.Dir)
	restart()
	h.Check(t, m.Put("d/fsync", 3*h.MiB))
	syncPath(t, m.Path("d/fsync"))
	restart()
	m.WantPut(3*h.MiB, "d/fsync")
	h.Check(t, m.Put("d/sync", h.MiB))
	m.Sync()
	restart()
	m.WantPut(3*h.MiB, "d/fsync")
	m.WantPut(h.MiB, "d/sync")
}

func TestFullHostDisk(t *testing.T) {
	m := h.New(t)
	m.ExpectLog("is full")
	disk := m.SmallDisk(24 * h.MiB)
	m.CacheDir = disk + "/cache"
	m.Start()
	for i := range 4 {
		h.Check(t, m.Put(fmt.Sprint("old", i), h.MiB))
	}
	fillDisk := func(name string) {
		h.WantError(t, "filling the disk", os.WriteFile(disk+"/"+name, make([]byte, 24*h.MiB), 0o644), unix.ENOSPC)
	}
	fillDisk("filler")
	h.WantError(t, "write", m.Put("new", 4*h.MiB), unix.ENOSPC)
	m.Kill()
	fillDisk("more filler")
	m.Start()
	m.WantPut(h.MiB, "old0", "old1", "old2", "old3")
	h.WantError(t, "write after the start", m.Put("new", 4*h.MiB), unix.ENOSPC)
	h.Check(t, os.Remove(m.Path("old3")))
	h.Check(t, os.Remove(disk+"/filler"))
	h.Check(t, m.Put("new", 4*h.MiB))
	m.Remount()
	m.WantPut(h.MiB, "old0", "old1", "old2")
	m.WantPut(4*h.MiB, "new")
}
