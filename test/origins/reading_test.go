package origins

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"net/http"
	"os"
	"strings"
	"sync"
	"syscall"
	"testing"

	h "github.com/larderfs/larder/test/internal/harness"
	"github.com/larderfs/larder/test/internal/s3test"
)

func TestOnlyWhatIsReadIsFetchedAndOnlyOnce(t *testing.T) {
	eachKind(t, func(t *testing.T, s source) {
		const name, size = "confidential/v1.2/recording.bin", 12*h.MiB + 5
		content := append(h.Random("a", size-16), "a plain sentence"...)
		s.put(name, content)
		s.put("empty.txt", nil)
		m := mount(t, s.address, "1h")

		s.wantTraffic(t, "stat", 10, 4*h.KiB, func() { h.Equal(t, "size", h.Stat(t, at(m, name)).Size, size) })
		wantState(m, name, "absent")
		s.wantTraffic(t, "100 bytes", 4, 2*h.MiB, func() {
			h.Equal(t, "the middle", string(readAt(t, at(m, name), 5*h.MiB-50, 100)), string(content[5*h.MiB-50:][:100]))
		})
		wantState(m, name, "partial")
		s.wantTraffic(t, "eight readers at once", 24, size-h.MiB, func() {
			var readers sync.WaitGroup
			for range 8 {
				readers.Go(func() {
					file, err := os.OpenFile(at(m, name), os.O_RDONLY|syscall.O_DIRECT, 0) // so that the kernel shares nothing
					if err != nil {
						t.Error(err)
						return
					}
					defer file.Close()
					got := make([]byte, size)
					if _, err := file.ReadAt(got, 0); err != nil || !bytes.Equal(got, content) {
						t.Errorf("a reader got other bytes: %v", err)
					}
				})
			}
			readers.Wait()
		})
		wantState(m, name, "cached")
		h.WantXattr(t, at(m, name), "user.larder.sha256", fmt.Sprintf("%x", sha256.Sum256(content)))
		h.WantContent(t, at(m, "empty.txt"), nil)
		wantNames(m, "", "confidential", "empty.txt")
		wantReadError(m, "confidential/none.txt", syscall.ENOENT)
		h.WantError(t, "writing", os.WriteFile(at(m, "empty.txt"), nil, 0o600), os.ErrPermission)
		h.WantError(t, "removing", os.Remove(at(m, "empty.txt")), os.ErrPermission)

		m.Larder("evict", at(m, "")).Want(t, 0)
		wantState(m, name, "absent")
		m.Larder("warm", at(m, "confidential")).Want(t, 0)
		wantState(m, name, "cached")
		m.Unmount()
		h.WantHidden(t, "the cache", h.Contents(t, m.CacheDir), "confidential", "recording.bin", "a plain sentence", s.address)
	})
}

func TestWhatIsCachedReadsOfflineAndAfterARemount(t *testing.T) {
	eachKind(t, func(t *testing.T, s source) {
		content := h.Random("a", 2*h.MiB)
		s.put("dir/read.bin", content)
		s.put("dir/unread.bin", content[1:])
		m := mountRelease(t, s.address, "0s")
		h.WantContent(t, at(m, "dir/read.bin"), content)
		listed := h.Names(t, at(m, "dir"))
		s.wantTraffic(t, "revalidation", 8, 4*h.KiB, func() { h.WantContent(t, at(m, "dir/read.bin"), content) })

		s.setDown(true)
		m.Kill()
		m.Start()
		h.WantContent(t, at(m, "dir/read.bin"), content)
		wantNames(m, "dir", listed...)
		wantReadError(m, "dir/unread.bin", syscall.EIO)
		wantReadError(m, "dir/new.bin", syscall.EIO)
		if cause := m.Status().LastError; !strings.Contains(cause, "origins/o") {
			t.Errorf("the last error is %q", cause)
		}

		s.setDown(false)
		h.WantContent(t, at(m, "dir/unread.bin"), content[1:])
	})
}

func TestASilentSourceHoldsUpNoCachedFileForLong(t *testing.T) {
	t.Parallel()
	server := s3test.Start(t)
	s := bucketSource(t, server)
	s.put("a/b/c", []byte("cached"))
	m := mountRelease(t, s.address, "0s")
	h.WantContent(t, at(m, "a/b/c"), []byte("cached"))
	server.SetFaults(s3test.Faults{Hang: true})
	for range 100 { // a time-out for each would outlast the mount
		h.WantContent(t, at(m, "a/b/c"), []byte("cached"))
	}
	s.put("a/b/c", []byte("change"))
	server.SetFaults(s3test.Faults{})
	awaitContent(m, "a/b/c", []byte("change"))
}

func TestAFlakySourceLosesNothing(t *testing.T) {
	t.Parallel()
	server := s3test.Start(t)
	s := bucketSource(t, server)
	for i := range 12 {
		s.put(fmt.Sprint("f", i), h.Random(fmt.Sprint(i), i*200*h.KiB))
	}
	m := mountRelease(t, s.address, "1h")
	server.SetFaults(s3test.Faults{FailShare: 0.2})
	for i := range 12 {
		h.WantContent(t, at(m, fmt.Sprint("f", i)), h.Random(fmt.Sprint(i), i*200*h.KiB))
	}
	server.SetFaults(s3test.Faults{Intercept: func(w http.ResponseWriter, r *http.Request, _ http.Handler) { http.NotFound(w, r) }})
	wantReadError(m, "behind-a-proxy", syscall.EIO)
	server.SetFaults(s3test.Faults{RefuseCredentials: true})
	wantReadError(m, "refused.txt", syscall.EACCES)
}

func TestAFileFarLargerThanTheCacheReadsWithinTheLimit(t *testing.T) {
	t.Parallel()
	s := folderSource(t)
	content := h.Random("a", 100*h.MiB)
	s.put("large", content)
	m := mountRelease(t, s.address, "1h", "--max-size", "8MiB", "--memory", "16MiB")
	m.WatchLimit(8 * h.MiB)
	h.Check(t, m.Put("own", h.MiB))
	h.WantContent(t, at(m, "large"), content)
	wantState(m, "large", "partial")
	m.Larder("warm", at(m, "large")).Want(t, 1, "100 MiB", "--max-size")
	m.Larder("pin", at(m, "")).Want(t, 1, "100 MiB", "--max-size")
	h.WantXattr(t, at(m, "large"), "user.larder.pinned", "0")
	m.WantPut(h.MiB, "own")
}

func TestAFullCacheStillServes(t *testing.T) {
	eachKind(t, func(t *testing.T, s source) {
		content := h.Random("a", 10*h.MiB)
		s.put("dir/f.bin", content)
		m := mountRelease(t, s.address, "1h", "--max-size", "8MiB")
		m.WatchLimit(8 * h.MiB)
		m.ExpectLog("full")
		for i := 0; m.Put(fmt.Sprint(i), 64*h.KiB) == nil; {
			i++
		}
		s.wantTraffic(t, "reading", 32, 11*h.MiB, func() { h.WantContent(t, at(m, "dir/f.bin"), content) })
		if s.lists {
			wantNames(m, "dir", "f.bin")
		}
	})
}

func TestALargeListingTakesNoRequestForEachEntry(t *testing.T) {
	t.Parallel()
	const count = 2500
	s := bucketSource(t, s3test.Start(t))
	for i := range count {
		s.put(fmt.Sprintf("many/%04d", i), make([]byte, i%7))
	}
	m := mountRelease(t, s.address, "1h")
	s.wantTraffic(t, "a long listing", 5, h.MiB, func() {
		names := h.Names(t, at(m, "many"))
		h.Equal(t, "entries", len(names), count)
		for i, name := range names {
			h.Equal(t, "size of "+name, h.Stat(t, at(m, "many/"+name)).Size, uint64(i%7))
		}
		wantReadError(m, "many/none", syscall.ENOENT)
	})
}

func TestAnotherSourceUnderTheSameNameShowsNothingOfTheOld(t *testing.T) {
	t.Parallel()
	first, second := startSite(t), startSite(t)
	first.put("f.txt", []byte("first"))
	first.serveWith(func(w http.ResponseWriter, r *http.Request, content []byte) {
		serveWell(w, r, append([]byte(r.Header.Get("X-Tenant")), content...))
	})
	second.put("f.txt", []byte("other"))
	m := mountRelease(t, first.url, "1h")
	m.Larder("pin", at(m, "f.txt")).Want(t, 0)

	configure(m, first.url, "1h", `headers = { X-Tenant = "b-" }`)
	m.Remount()
	h.WantContent(t, at(m, "f.txt"), []byte("b-first"))

	configure(m, second.url, "1h")
	second.down.Store(true)
	m.Remount()
	wantReadError(m, "f.txt", syscall.EIO)
	second.down.Store(false)
	h.WantContent(t, at(m, "f.txt"), []byte("other"))
	h.WantXattr(t, at(m, "f.txt"), "user.larder.pinned", "0")
}

func TestBadSettingsAreRefused(t *testing.T) {
	t.Parallel()
	m := h.New(t)
	m.Binary = h.ReleaseBinary(t)
	for source, cause := range map[string]string{
		"ftp://me:hunter2@127.0.0.1/": "not a web server, S3 or a folder",
		"s3://b/p?secret=hunter2":     "unknown parameter",
		m.Dir + "/inside":             "inside each other",
		m.Home:                        "inside each other",
	} {
		if result := m.TryStart("--origin", "o="+source); result.Code == 0 || !strings.Contains(result.Output, cause) || strings.Contains(result.Output, "hunter2") {
			t.Errorf("%s: %+v", source, result)
		}
	}
}
