package test

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"slices"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	h "github.com/larderfs/larder/test/internal/harness"
)

func TestContentSurvivesRemount(t *testing.T) {
	m := h.Start(t)
	sizes := []int{0, 1, 4096, 16*h.KiB - 1, 16*h.KiB + 1, h.MiB - 1, h.MiB, h.MiB + 1, 5*h.MiB + 3}
	for _, size := range sizes {
		h.Write(t, m.Path(fmt.Sprint(size)), h.Random(fmt.Sprint(size), size))
	}
	m.Remount()
	for _, size := range sizes {
		h.WantContent(t, m.Path(fmt.Sprint(size)), h.Random(fmt.Sprint(size), size))
	}
}

func TestSparseFile(t *testing.T) {
	m := h.Start(t, "--max-size", "8MiB")
	const far = 1 << 40
	block := h.Random("block", 4096)
	file := h.Open(t, m.Path("f"), os.O_CREATE|os.O_RDWR)
	h.WriteAt(t, file, block, far)
	h.Check(t, file.Truncate(2*far))
	h.Check(t, file.Close())
	m.Remount()
	stat := h.Stat(t, m.Path("f"))
	h.Equal(t, "size", stat.Size, 2*far)
	h.Equal(t, "blocks", stat.Blocks, 8)
	file = h.Open(t, m.Path("f"), os.O_RDONLY)
	got := make([]byte, 3*4096)
	_, err := file.ReadAt(got, far-4096)
	h.Check(t, err)
	h.Equal(t, "data between zeros", bytes.Equal(got, slices.Concat(make([]byte, 4096), block, make([]byte, 4096))), true)
	data, err := file.Seek(0, unix.SEEK_DATA)
	h.Check(t, err)
	hole, err := file.Seek(data, unix.SEEK_HOLE)
	h.Check(t, err)
	h.Equal(t, "data and hole", [2]int64{data, hole}, [2]int64{far, far + 4096})
}

func TestTruncatedBytesDoNotComeBack(t *testing.T) {
	m := h.Start(t)
	content := h.Random("f", 3*h.MiB)
	h.Write(t, m.Path("f"), content)
	h.Check(t, os.Truncate(m.Path("f"), h.MiB+7))
	h.Check(t, os.Truncate(m.Path("f"), 3*h.MiB))
	clear(content[h.MiB+7:])
	m.Remount()
	h.WantContent(t, m.Path("f"), content)
}

func TestConcurrentAppendsAreWhole(t *testing.T) {
	m := h.Start(t)
	const writers, lines = 4, 200
	line := func(writer int) []byte { return append(bytes.Repeat([]byte{'a' + byte(writer)}, 99), '\n') }
	var group sync.WaitGroup
	for writer := range writers {
		file := h.Open(t, m.Path("log"), os.O_CREATE|os.O_WRONLY|os.O_APPEND)
		group.Go(func() {
			for range lines {
				_, err := file.Write(line(writer))
				h.WantError(t, "append", err, nil)
			}
			h.WantError(t, "close", file.Close(), nil)
		})
	}
	group.Wait()
	m.Remount()
	log := h.Read(t, m.Path("log"))
	h.Equal(t, "size", len(log), writers*lines*100)
	for writer := range writers {
		h.Equal(t, "one writer's lines", bytes.Count(log, line(writer)), lines)
	}
}

func TestMappedWritesSurviveKill(t *testing.T) {
	m := h.Start(t)
	content := h.Random("mapped", 2*h.MiB+100)
	file := h.Open(t, m.Path("f"), os.O_CREATE|os.O_RDWR)
	h.Check(t, file.Truncate(int64(len(content))))
	mapped, err := unix.Mmap(int(file.Fd()), 0, len(content), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	h.Check(t, err)
	h.Check(t, file.Close()) // the mapping outlives it
	copy(mapped, content)
	h.Check(t, unix.Msync(mapped, unix.MS_SYNC))
	m.Kill()
	h.Check(t, unix.Munmap(mapped))
	m.Start()
	h.WantContent(t, m.Path("f"), content)
}

func TestFallocate(t *testing.T) {
	m := h.Start(t, "--max-size", "32MiB")
	m.WatchLimit(32 * h.MiB)
	file := h.Open(t, m.Path("f"), os.O_CREATE|os.O_RDWR)
	fd, content := int(file.Fd()), h.Random("f", 8*h.MiB)
	h.WantError(t, "more than the limit", unix.Fallocate(fd, 0, 0, 64*h.MiB), unix.ENOSPC)
	h.Check(t, unix.Fallocate(fd, 0, 0, 4*h.MiB))
	h.Check(t, unix.Fallocate(fd, unix.FALLOC_FL_KEEP_SIZE, 0, 8*h.MiB))
	h.WantContent(t, file.Name(), make([]byte, 4*h.MiB))
	fill(t, m, "filler", 256*h.KiB)
	h.WriteAt(t, file, content, 0) // into the reserved room
	h.Check(t, unix.Fallocate(fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 1000, 2*h.MiB))
	clear(content[1000:][:2*h.MiB])
	h.Check(t, file.Close())
	m.Remount()
	h.WantContent(t, m.Path("f"), content)
}

func TestLocks(t *testing.T) {
	m := h.Start(t)
	first := h.Open(t, m.Path("f"), os.O_CREATE|os.O_RDWR)
	h.Check(t, os.Link(m.Path("f"), m.Path("link")))
	second := h.Open(t, m.Path("link"), os.O_RDWR)
	lockRange := func(file *os.File, start int64) error {
		return unix.FcntlFlock(file.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK, Start: start, Len: 10})
	}
	lockAll := func(file *os.File) error { return unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB) }
	h.Check(t, unix.FcntlFlock(first.Fd(), unix.F_SETLK, &unix.Flock_t{Type: unix.F_WRLCK, Len: 10}))
	h.Check(t, lockAll(first))
	h.WantError(t, "an overlapping range", lockRange(second, 5), unix.EAGAIN)
	h.WantError(t, "another range", lockRange(second, 10), nil)
	h.WantError(t, "flock", lockAll(second), unix.EAGAIN)
	h.Check(t, first.Close())
	h.WantError(t, "the range after close", lockRange(second, 5), nil)
	h.WantError(t, "flock after close", lockAll(second), nil)
}

func TestDeletedFileLivesWhileOpen(t *testing.T) {
	for name, end := range map[string]func(*h.Mount, *os.File){
		"closed": func(m *h.Mount, file *os.File) { h.Check(m.T, file.Close()) },
		"killed": func(m *h.Mount, _ *os.File) { m.Kill(); m.Start() },
	} {
		t.Run(name, func(t *testing.T) {
			m := h.Start(t, "--max-size", "32MiB")
			content := h.Random("f", 8*h.MiB)
			file := h.Open(t, m.Path("f"), os.O_CREATE|os.O_RDWR)
			h.WriteAt(t, file, content[:4*h.MiB], 0)
			h.Check(t, os.Remove(file.Name()))
			h.WriteAt(t, file, content[4*h.MiB:], 4*h.MiB)
			h.Check(t, file.Sync())
			m.Sync()
			h.Check(t, unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED))
			got, err := io.ReadAll(file)
			h.Check(t, err)
			h.Equal(t, "content is right", bytes.Equal(got, content), true)
			end(m, file)
			awaitUseBelow(m, 2*h.MiB)
		})
	}
}

func TestCompressionAndDedup(t *testing.T) {
	m := h.Start(t, "--max-size", "32MiB")
	m.WatchLimit(32 * h.MiB)
	var text []byte
	for i := 0; len(text) < 16*h.MiB; i++ {
		text = fmt.Appendf(text, "line %d of a log that says much the same each time\n", i)
	}
	h.Write(t, m.Path("text"), text)
	awaitUseBelow(m, 5*h.MiB)
	noise := h.Random("noise", 4*h.MiB)
	for i := range 10 {
		h.Write(t, m.Path(fmt.Sprint("copy", i)), noise)
	}
	awaitUseBelow(m, 10*h.MiB)
	m.Shell("cd mnt; rm copy[0-7]; printf changed | dd of=copy8 conv=notrunc")
	m.Sync()
	m.Remount()
	h.WantContent(t, m.Path("text"), text)
	h.WantContent(t, m.Path("copy9"), noise)
	h.WantContent(t, m.Path("copy8"), append([]byte("changed"), noise[7:]...))
}
