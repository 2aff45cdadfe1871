package partials

import (
	"fmt"
	"math/rand/v2"
	"os"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	h "github.com/larderfs/larder/test/internal/harness"
)

func TestOneWriterAndManyReaders(t *testing.T) {
	m := h.Start(t)
	path := m.Path("partial/f")
	writer := h.Open(t, path, os.O_CREATE|os.O_WRONLY)
	h.WriteAt(t, writer, []byte("end"), 2)
	for _, flags := range []int{os.O_WRONLY, os.O_RDWR | os.O_APPEND, os.O_WRONLY | os.O_TRUNC} {
		_, err := os.OpenFile(path, flags, 0)
		h.WantError(t, "a second writer", err, syscall.EBUSY)
	}
	h.WantError(t, "truncating by name", os.Truncate(path, 0), syscall.EBUSY)
	h.WantError(t, "completing", os.Rename(path, m.Path("f")), syscall.EBUSY)
	h.WantError(t, "linking out", os.Link(path, m.Path("f")), syscall.EXDEV)
	h.Check(t, writer.Truncate(6))
	h.WantContent(t, path, []byte("\x00\x00end\x00"))
	h.Equal(t, "partials", fmt.Sprint(statusOf(m).Partials), "[{partial/f 3 6}]")

	reader, before := h.Open(t, path, os.O_RDONLY), h.Stat(t, path).Ino
	h.Check(t, writer.Close())
	h.Check(t, os.Rename(path, m.Path("f")))
	h.Check(t, reader.Close())
	h.Equal(t, "inode", h.Stat(t, m.Path("f")).Ino, before)
	h.WantXattr(t, m.Path("f"), "user.larder.state", "cached")
	h.WantError(t, "linking in", os.Link(m.Path("f"), path), syscall.EXDEV)

	lock := h.Open(t, m.Path("partial/lock"), os.O_CREATE|os.O_RDONLY)
	h.Write(t, m.Path("partial/lock"), []byte("a reader that made it is no writer"))
	h.Check(t, lock.Close())
}

func TestClosingAndAtOnceReopeningOrRenaming(t *testing.T) {
	m := h.Start(t)
	for i := range 300 {
		h.Write(t, m.Path("partial/f"), []byte("first"))
		h.Write(t, m.Path("partial/f"), fmt.Append(nil, i))
		h.Check(t, os.Rename(m.Path("partial/f"), m.Path("f")))
		h.Check(t, os.Rename(m.Path("f"), m.Path("partial/f")))
	}
	h.WantContent(t, m.Path("partial/f"), []byte("299"))
}

func TestAReservationHoldsThroughACrashAndAFullCache(t *testing.T) {
	const size, block = 3 * h.MiB, 32 << 10
	m := startRelease(t, "--max-size", "16MiB")
	m.WatchLimit(16 * h.MiB)
	m.Shell("truncate -s 1T mnt/sparse; truncate -s 3M mnt/partial/truncated; fallocate -l 3M mnt/partial/allocated")
	for _, tool := range []string{"truncate -s", "fallocate -l"} {
		m.Run(m.Command("sh", "-c", tool+" 11M mnt/partial/large")).Want(t, 1, "No space left")
	}
	m.Kill()
	m.Start()
	h.WantError(t, "filling the cache", m.Put("filler", 16*h.MiB), syscall.ENOSPC)
	for _, name := range []string{"partial/truncated", "partial/allocated"} {
		file, content := h.Open(t, m.Path(name), os.O_WRONLY), h.Random(name, size)
		for _, i := range rand.New(rand.NewPCG(1, 2)).Perm(size / block) {
			h.WriteAt(t, file, content[i*block:][:block], int64(i*block))
		}
		h.Check(t, file.Close())
		h.WantContent(t, m.Path(name), content)
	}
}

func TestAHalfWrittenPartialOutlastsEviction(t *testing.T) {
	const size = 6 * h.MiB
	for name, flags := range map[string][]string{"of files": {"--when-full", "evict"}, "to a remote": {"--remote", t.TempDir()}} {
		t.Run(name, func(t *testing.T) {
			m := startRelease(t, append(flags, "--max-size", "16MiB")...)
			m.WatchLimit(16 * h.MiB)
			path, content := m.Path("partial/f"), h.Random("f", size)
			for step := range size / h.MiB {
				file := h.Open(t, path, os.O_CREATE|os.O_WRONLY)
				h.Check(t, unix.Fallocate(int(file.Fd()), 0, 0, size))
				h.WriteAt(t, file, content[step*h.MiB:][:h.MiB], int64(step*h.MiB))
				h.Check(t, file.Close())
				before := m.Status().Evictions
				for i := range 8 {
					h.Check(t, m.Put(fmt.Sprint("other", step, i), 2*h.MiB))
				}
				if m.Status().Evictions == before {
					t.Fatal("nothing was evicted")
				}
				if step == 2 {
					m.Kill()
					m.Start()
				}
			}
			h.Check(t, os.Rename(path, m.Path("f")))
			m.Remount()
			h.WantContent(t, m.Path("f"), content)
		})
	}
}

func TestAPartialLargerThanTheCache(t *testing.T) {
	const size = 48 * h.MiB
	m := startRelease(t, "--max-size", "8MiB", "--remote", t.TempDir())
	m.WatchLimit(8 * h.MiB)
	file, content := h.Open(t, m.Path("partial/f"), os.O_CREATE|os.O_WRONLY), h.Random("f", size)
	h.Check(t, file.Truncate(size))
	h.WriteAt(t, file, content[size/2:], size/2)
	h.WriteAt(t, file, content[:size/2], 0)
	h.Check(t, file.Close())
	h.Check(t, os.Rename(m.Path("partial/f"), m.Path("f")))
	m.Remount()
	h.WantContent(t, m.Path("f"), content)
}
