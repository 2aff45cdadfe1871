package tiering

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	h "github.com/larderfs/larder/test/internal/harness"
)

const checkedSize = 900 * h.KiB

func flip(t *testing.T, path string) {
	t.Helper()
	data := h.Read(t, path)
	data[len(data)/2] ^= 0x10
	h.Write(t, path, data)
}

func remove(t *testing.T, path string) {
	t.Helper()
	h.Check(t, os.Remove(path))
}

var damages = map[string]func(t *testing.T, path string){
	"flipped":   flip,
	"missing":   remove,
	"truncated": func(t *testing.T, path string) { h.Check(t, os.Truncate(path, int64(h.Stat(t, path).Size/2))) },
}

// largestPack is that of the one large file, in a cache folder or a remote.
func largestPack(t *testing.T, dir string) (path string) {
	t.Helper()
	largest := checkedSize - 1
	for name, content := range h.Contents(t, dir+"/packs") {
		if len(content) > largest {
			path, largest = filepath.Join(dir, "packs", name), len(content)
		}
	}
	if path == "" {
		t.Fatalf("%s holds no large pack", dir)
	}
	return path
}

// storeToDamage is unmounted, with "d/hit" and "d/spared" in packs of their own, here and on the remote.
func storeToDamage(t *testing.T) (m *h.Mount, remote string) {
	m, remote = startOnFolder(t)
	m.ExpectLog("stored data is damaged")
	put(m, checkedSize, "d/hit")
	m.Sync()
	put(m, checkedSize/2, "d/spared")
	m.Unmount()
	return m, remote
}

func TestDamagedLocalCopyIsFetchedAgain(t *testing.T) {
	m, _ := storeToDamage(t)
	for name, damage := range damages {
		t.Log(name)
		damage(t, largestPack(t, m.CacheDir))
		m.Start()
		m.WantPut(checkedSize, "d/hit")
		m.Unmount()
	}
}

func TestFsckMendsALocalCopy(t *testing.T) {
	m, remote := storeToDamage(t)
	local := largestPack(t, m.CacheDir)
	whole := h.Read(t, local)
	flip(t, local)
	m.Daemon = h.Binary(t)
	m.Start()
	m.Larder("fsck", m.Dir).Want(t, 0, "fetched")
	h.WantContent(t, local, whole)
	remove(t, largestPack(t, remote))
	m.WantPut(checkedSize, "d/hit")
}

func TestFsckSendsADamagedRemoteCopyAgain(t *testing.T) {
	for name, damage := range damages {
		t.Run(name, func(t *testing.T) {
			m, remote := storeToDamage(t)
			damage(t, largestPack(t, remote))
			args := []string{"fsck", m.Dir}
			if name == "flipped" { // a listing shows the others
				args, m.Daemon = append(args, "--remote-data"), h.Binary(t)
			}
			m.Start()
			m.Larder(args...).Want(t, 0, "sent")
			m.Kill()
			startFresh(m).WantPut(checkedSize, "d/hit")
		})
	}
}

func TestFsckMendsTheHistoryAndTheKey(t *testing.T) {
	m, remote := storeToDamage(t)
	flip(t, remote+"/commits/"+h.Names(t, remote+"/commits")[1])
	flip(t, remote+"/keys/"+h.Names(t, remote+"/keys")[0])
	newFresh(m).TryStart().Want(t, 1, "damaged")
	m.Start()
	m.Larder("fsck", m.Dir).Want(t, 0, "sent")
	moveToFresh(m).WantPut(checkedSize, "d/hit")
}

func TestFsckListsWhatIsLostByPath(t *testing.T) {
	m, remote := storeToDamage(t)
	remove(t, largestPack(t, remote))
	m = startFresh(m)
	_, err := os.ReadFile(m.Path("d/hit"))
	h.WantError(t, "reading a lost file", err, unix.EIO)
	output := m.Larder("fsck", m.Dir).Want(t, 1, "d/hit").Output
	h.Equal(t, "a whole file is listed", strings.Contains(output, "spared"), false)
	m.WantPut(checkedSize/2, "d/spared")
	remove(t, m.Path("d/hit"))
	m.Larder("fsck", m.Dir, "--remote-data").Want(t, 0)
}
