package test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	h "github.com/larderfs/larder/test/internal/harness"
)

var damages = map[string]func(t *testing.T, path string){
	"deleted":   func(t *testing.T, path string) { h.Check(t, os.Remove(path)) },
	"truncated": func(t *testing.T, path string) { h.Check(t, os.Truncate(path, int64(h.Stat(t, path).Size/2))) },
	"flipped": func(t *testing.T, path string) {
		data := h.Read(t, path)
		at := len(data) / 2
		for at < len(data)-1 && data[at] == 0 { // not in padding
			at++
		}
		data[at] ^= 0x10
		h.Write(t, path, data)
	},
}

const (
	damagedFiles = 12
	damagedSize  = 256 * h.KiB
)

// The first half of the files is in the index, and the second in the journal.
func cacheToDamage(t *testing.T) *h.Mount {
	m := startRelease(t, "--max-size", "32MiB")
	for i := range damagedFiles {
		if i == damagedFiles/2 {
			m.Remount()
		}
		h.Check(t, m.Put(fmt.Sprint(i), damagedSize))
	}
	syncPath(t, m.Path(fmt.Sprint(damagedFiles-1)))
	m.Kill()
	return m
}

func TestDamageToAnyFileNeverGivesWrongBytes(t *testing.T) {
	whole := cacheToDamage(t)
	for _, file := range strings.Fields(whole.Shell("find mnt.cache -type f -size +0 -printf '%P\n' | sort")) {
		for name, damage := range damages {
			t.Run(file+" "+name, func(t *testing.T) {
				m := h.New(t, "--max-size", "32MiB", "--key-file", whole.Home+"/config/larder/key")
				m.Binary = whole.Binary
				m.ExpectLog("stored data is damaged")
				m.Shell("cp -a " + whole.CacheDir + " mnt.cache")
				damage(t, m.CacheDir+"/"+file)
				switch {
				case strings.HasPrefix(file, "packs/"):
					checkDamagedPack(t, m, name == "flipped")
				case file == "index", strings.HasPrefix(file, "journal/"):
					checkDamagedMetadata(t, m, file != "index")
				default:
					m.Start()
					h.Equal(t, "unreadable files", len(unreadable(t, m)), 0)
				}
			})
		}
	}
}

// unreadable returns the files that give EIO. All others must be right.
func unreadable(t *testing.T, m *h.Mount) (names []string) {
	t.Helper()
	for i := range damagedFiles {
		name := fmt.Sprint(i)
		got, err := os.ReadFile(m.Path(name))
		if errors.Is(err, unix.EIO) {
			names = append(names, name)
			h.Equal(t, "the bytes before the error are right", bytes.HasPrefix(h.Random(name, damagedSize), got), true)
		} else {
			m.WantPut(damagedSize, name)
		}
	}
	return names
}

func checkDamagedPack(t *testing.T, m *h.Mount, oneByte bool) {
	m.Start()
	hit, most := unreadable(t, m), 4 // so many share a pack
	if oneByte {
		most = 1
	}
	if len(hit) == 0 || len(hit) > most {
		t.Errorf("these files give EIO: %v; want 1 to %d", hit, most)
	}
	h.Equal(t, "status tells of it", strings.Contains(m.Status().LastError, "damaged"), true)
	for _, name := range hit {
		h.Check(t, os.Remove(m.Path(name)))
		h.Check(t, m.Put(name, damagedSize))
	}
	m.Remount()
	h.Equal(t, "unreadable files, once written again", len(unreadable(t, m)), 0)
}

func checkDamagedMetadata(t *testing.T, m *h.Mount, indexIsWhole bool) {
	before := h.Snapshot(t, m.CacheDir)
	result := m.TryStart()
	if result.Code == 0 {
		if len(unreadable(t, m)) > 0 {
			h.Equal(t, "status tells of it", strings.Contains(m.Status().LastError, "damaged"), true)
		}
		return
	}
	result.Want(t, 1, "damaged", "--salvage")
	h.WantSnapshot(t, m.CacheDir, before)
	if result = m.TryStart("--salvage"); result.Code != 0 && !indexIsWhole {
		result.Want(t, 1, "Restore the folder from a backup")
		return
	}
	result.Want(t, 0)
	h.WantError(t, "write", m.Put("new", 1), unix.EROFS)
	for i := range damagedFiles {
		name := fmt.Sprint(i)
		if indexIsWhole && i < damagedFiles/2 {
			m.WantPut(damagedSize, name)
		} else if got, _ := os.ReadFile(m.Path(name)); !bytes.HasPrefix(h.Random(name, damagedSize), got) {
			t.Errorf("salvage gave wrong bytes for %s", name)
		}
	}
}

func TestNewerFormatIsRefusedUntouched(t *testing.T) {
	m := h.Start(t)
	h.Check(t, m.Put("f", 100))
	m.Unmount()
	for _, name := range []string{"/header", "/header.copy"} {
		header := h.Read(t, m.CacheDir+name)
		header = header[:len(header)-4]
		binary.BigEndian.PutUint32(header[8:], 1000)
		h.Write(t, m.CacheDir+name, binary.BigEndian.AppendUint32(header, crc32.ChecksumIEEE(header)))
	}
	before := h.Snapshot(t, m.CacheDir)
	m.TryStart().Want(t, 1, "newer", "format 1000", "upgrade")
	h.WantSnapshot(t, m.CacheDir, before)
}

func TestWrongKeyIsRefusedUntouched(t *testing.T) {
	m := h.Start(t)
	h.Check(t, m.Put("f", 100))
	m.Kill()
	before := h.Snapshot(t, m.CacheDir)
	h.Write(t, m.Home+"/other.key", []byte("another secret"))
	m.TryStart("--key-file", "other.key").Want(t, 1, "wrong key", "other.key")
	h.WantSnapshot(t, m.CacheDir, before)
}
