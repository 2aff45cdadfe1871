package test

import (
	"fmt"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	h "github.com/larderfs/larder/test/internal/harness"
)

// The kernel copies a write into its pages before it asks, and some kernels keep them when it is refused.
func TestBytesOfARefusedWriteAreGoneAtItsClose(t *testing.T) {
	m := h.New(t, "--max-size", "8MiB")
	m.Start()
	want := h.Random("old", 3*h.MiB/2)
	h.Write(t, m.Path("file"), want)
	for _, size := range []int{64 * h.KiB, h.KiB} {
		filler := h.Open(t, m.Path(fmt.Sprint("filler", size)), os.O_WRONLY|os.O_CREATE)
		var err error
		for i := 0; err == nil; i++ {
			_, err = filler.Write(h.Random(fmt.Sprint(size, " ", i), size))
		}
		h.WantError(t, "filling the cache", err, unix.ENOSPC)
		h.Check(t, filler.Close())
	}
	for _, write := range []struct{ offset, length int }{{674, 30_000}, {0, 64 * h.KiB}, {h.MiB - 10, 200_000}} {
		h.WantContent(t, m.Path("file"), want) // so that the kernel holds it
		file, data := h.Open(t, m.Path("file"), os.O_WRONLY), h.Random(fmt.Sprint(write), write.length)
		n, _ := unix.Pwrite(int(file.Fd()), data, int64(write.offset))
		if n == len(data) {
			t.Fatalf("%+v was not refused", write)
		}
		copy(want[write.offset:], data[:max(n, 0)])
		h.Check(t, file.Close())
		h.WantContent(t, m.Path("file"), want)
	}
}
