package machines

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	h "github.com/larderfs/larder/test/internal/harness"
	"github.com/larderfs/larder/test/internal/s3test"
)

func TestSyncShowsEveryKindOfChangeInTheKernelsCachesToo(t *testing.T) {
	a, b := newFleet(t).pair("mkdir d e; echo old >same-size; echo old >saved; echo old >grown; echo older >shrunk; echo 1 >d/moved; echo 2 >e/gone; ln -s x link")
	const look = "stat -c '%n %a %h %s %y' . d same-size saved grown shrunk; readlink link; cat same-size saved grown shrunk; " +
		"for f in new d/moved moved e e/gone hard; do test -e $f && echo $f || true; done"
	h.Equal(t, "before", b.run(look), a.run(look))
	ino := h.Stat(t, b.Path("same-size")).Ino
	a.run("echo new >same-size; echo new >tmp; mv tmp saved; echo more >>grown; echo s >shrunk; echo 3 >new; " +
		"mv d/moved moved; rm -r e; ln -sf y link; chmod 700 d; ln grown hard")
	h.Check(t, unix.Setxattr(a.Path("saved"), "user.note", []byte("hello"), 0))
	a.Sync()
	b.Sync()
	h.Equal(t, "after", b.run(look), a.run(look))
	h.WantXattr(t, b.Path("saved"), "user.note", "hello")
	h.Equal(t, "the inode number of a file that was changed in place", h.Stat(t, b.Path("same-size")).Ino, ino)
	b.run("echo last >>grown")
	h.WantContent(t, b.Path("hard"), []byte("old\nmore\nlast\n"))
}

func TestAMountFollowsByItselfAndFetchesOnlyWhatIsReadOrPinned(t *testing.T) {
	if h.HandOff(t) {
		return
	}
	a, b := newFleet(t).pair("mkdir pinned", "--poll", "5s")
	b.Larder("pin", b.Path("pinned")).Want(t, 0)
	h.Check(t, a.Put("pinned/f", h.MiB))
	h.Check(t, a.Put("large", 12*h.MiB))
	h.Eventually(t, func() error {
		_, err := os.Stat(b.Path("large"))
		if state, _ := h.Xattr(b.Path("pinned/f"), "user.larder.state"); state != "cached" {
			return fmt.Errorf("the pinned file is %q", state)
		}
		return err
	})
	if got := b.link.Downloaded(); got > 3*h.MiB {
		t.Errorf("it fetched %d bytes", got)
	}
	b.WantPut(12*h.MiB, "large")
}

func TestAReadOnlyMountFollowsWithoutWritePermission(t *testing.T) {
	f := newFleet(t)
	a, reader := f.start("a"), f.prepare("reader")
	reader.link.SetFaults(s3test.Faults{Intercept: func(w http.ResponseWriter, r *http.Request, s3 http.Handler) {
		if r.Method != http.MethodGet {
			t.Errorf("the reader sent a %s", r.Method)
		}
		s3.ServeHTTP(w, r)
	}})
	reader.Start("--read-only", "--poll", "50ms")
	a.run("echo 1 >f; echo 2 >g")
	a.Sync()
	reader.awaitFiles("f=1 g=2")
	a.run("echo 3 >f; rm g")
	a.gc()
	reader.Sync()
	wantFiles("f=3", reader)
}

func TestAFollowerOfALogNeverSeesZeros(t *testing.T) {
	if h.HandOff(t) {
		return
	}
	a, b := newFleet(t).pair("touch log", "--poll", "20ms")
	var want []byte
	lines := make([][]byte, 45) // enough for the writer to rewrite its chunks
	for i := range lines {
		lines[i] = fmt.Appendf(nil, "%d %s\n", i, strings.Repeat("x", i*i*i%70000))
		want = append(want, lines[i]...)
	}
	log, tail := h.Open(t, a.Path("log"), os.O_WRONLY|os.O_APPEND), h.Open(t, b.Path("log"), os.O_RDONLY)
	done := make(chan struct{})
	go func() {
		defer close(done)
		for _, line := range lines {
			if _, err := log.Write(line); err != nil || a.Larder("sync", a.Dir).Code != 0 {
				t.Errorf("writing the log failed: %v", err)
			}
		}
	}()
	defer func() { <-done }()
	var followed []byte
	h.Eventually(t, func() error {
		more, err := io.ReadAll(tail)
		h.Check(t, err)
		followed = append(followed, more...)
		if whole := h.Read(t, b.Path("log")); !bytes.HasPrefix(want, followed) || !bytes.HasPrefix(want, whole) {
			t.Fatalf("the follower has %d bytes and a new reader %d, which the log never began with", len(followed), len(whole))
		}
		if len(followed) < len(want) {
			return fmt.Errorf("the follower has %d bytes of %d", len(followed), len(want))
		}
		return nil
	})
}

func TestAFileShowsAsACloseAnFsyncOrASyncLeftItOrAfter30Seconds(t *testing.T) {
	if h.HandOff(t) {
		return
	}
	a, b := newFleet(t).pair("echo 0 >f", "--poll", "50ms")
	file := h.Open(t, a.Path("f"), os.O_WRONLY|os.O_TRUNC)
	h.WriteAt(t, file, []byte("1"), 0)
	a.run("echo 1 >other")
	b.awaitFiles("f=0 other=1")
	h.Check(t, file.Sync())
	b.awaitFiles("f=1 other=1")
	h.WriteAt(t, file, []byte("2"), 1)
	a.Sync()
	b.awaitFiles("f=12 other=1")
	h.WriteAt(t, file, []byte("3"), 2)
	b.awaitFiles("f=123 other=1")
	h.WriteAt(t, file, []byte("4"), 3)
	h.Check(t, file.Close())
	b.awaitFiles("f=1234 other=1")
}

func TestAFileThatIsReplacedElsewhereStaysConsistentForItsHolder(t *testing.T) {
	a, b := newFleet(t).pair("echo old >written")
	old, replacement := h.Random("old", 3*h.MiB), h.Random("new", 3*h.MiB)
	h.Write(t, a.Path("read"), old)
	a.Sync()
	b.Sync()
	reader, writer := h.Open(t, b.Path("read"), os.O_RDONLY), h.Open(t, b.Path("written"), os.O_WRONLY|os.O_APPEND)
	start := make([]byte, 4096)
	_, err := io.ReadFull(reader, start)
	h.Check(t, err)
	h.Write(t, a.Path("read"), replacement)
	a.run("echo theirs >>written")
	a.Sync()
	b.Sync()
	h.WantContent(t, b.Path("read"), replacement)
	if rest, err := io.ReadAll(reader); !bytes.Equal(append(start, rest...), old) {
		t.Errorf("the holder does not read the old version, with error %v", err)
	}
	_, err = writer.WriteString("mine\n")
	h.Check(t, err)
	h.Check(t, writer.Close())
	b.run("rm read")
	b.Sync()
	a.Sync()
	wantFiles("written=old\ntheirs written.conflict-b=old\nmine", a, b)
}
