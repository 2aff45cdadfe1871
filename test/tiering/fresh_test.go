package tiering

import (
	"fmt"
	"net/http"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	h "github.com/larderfs/larder/test/internal/harness"
	"github.com/larderfs/larder/test/internal/s3test"
)

func TestFreshCacheBringsBackEverything(t *testing.T) {
	m, _ := startOnFolder(t)
	put(m, 3*h.MiB+1, "d/large")
	put(m, 10, "d/a/b/small", "d/gone", "d/odd \n\xff name")
	m.Sync() // the rest changes what an earlier commit holds
	m.Shell(`cd mnt/d; rm gone; mv a moved; mkdir empty; touch nothing; mkfifo fifo; ln large hard; ln -s moved/b/small soft
		chmod 4750 large; chmod 1777 empty; truncate -s 2500000 large; cp large copy
		printf patch | dd of=copy bs=1 seek=1048574 conv=notrunc; touch -h -d @1234567890.987654321 soft`)
	h.Check(t, unix.Setxattr(m.Path("d/large"), "user.note", []byte("of a file"), 0))
	h.Check(t, unix.Setxattr(m.Path("d/empty"), "user.note", []byte("of a folder"), 0))
	sparse := h.Open(t, m.Path("sparse"), os.O_CREATE|os.O_WRONLY)
	h.WriteAt(t, sparse, []byte("island"), 5*h.GiB)
	h.Check(t, sparse.Truncate(8*h.GiB))
	h.Check(t, sparse.Close())
	const describe = `find d sparse -printf '%p %i %n %U %G %s %b %T@ %C@\n' | sort`
	want, described := h.Snapshot(t, m.Path("d")), m.Shell("cd mnt; "+describe)
	m.Sync()
	m.Kill()

	fresh := newFresh(m)
	fresh.Daemon = h.Binary(t)
	fresh.Start()
	h.Equal(t, "attributes", m.Shell("cd "+fresh.Dir+"; "+describe), described)
	h.WantSnapshot(t, fresh.Path("d"), want)
	sparse = h.Open(t, fresh.Path("sparse"), os.O_RDONLY)
	data, err := sparse.Seek(0, unix.SEEK_DATA)
	h.Check(t, err)
	h.Equal(t, "the end of the hole", data, 5*h.GiB)
	around := make([]byte, 8)
	_, err = sparse.ReadAt(around, 5*h.GiB-1)
	h.Check(t, err)
	h.Equal(t, "the sparse file's data", string(around), "\x00island\x00")
}

func TestRemoteIsAddedToACacheAndRemembered(t *testing.T) {
	server := s3test.Start(t)
	m := newLocal(t)
	m.Binary = h.ReleaseBinary(t)
	m.Start()
	put(m, 2*h.MiB, "d/before")
	m.Remount("--remote", server.URL(prefix))
	awaitSent(m)
	m.Remount()
	put(m, h.MiB, "d/after")
	m.Flags = append(m.Flags, "--remote", server.URL(prefix))
	fresh := moveToFresh(m)
	fresh.WantPut(2*h.MiB, "d/before")
	fresh.WantPut(h.MiB, "d/after")
}

func TestRenameAndChmodOfAnAbsentFile(t *testing.T) {
	m, server := startReleaseOnS3(t)
	put(m, 2*h.MiB, "a")
	m = moveToFresh(m)
	server.ResetRequests()
	h.Check(t, os.Rename(m.Path("a"), m.Path("b")))
	h.Check(t, os.Chmod(m.Path("b"), 0o600))
	m.Sync()
	wantState(m, "absent", "b")
	wantBetween(t, "bytes fetched", server.Downloaded(), 0, 32*h.KiB)
	h.WantContent(t, m.Path("b"), h.Random("a", 2*h.MiB))
	m = moveToFresh(m)
	h.Equal(t, "mode", h.Stat(t, m.Path("b")).Mode&0o777, 0o600)
	h.WantContent(t, m.Path("b"), h.Random("a", 2*h.MiB))
}

func TestWriteIntoAnAbsentFile(t *testing.T) {
	m, _ := startOnS3(t)
	putAbsent(m, 3*h.MiB, "a")
	want := h.Random("a", 3*h.MiB)[:2*h.MiB+5]
	file := h.Open(t, m.Path("a"), os.O_WRONLY)
	h.WriteAt(t, file, []byte("patch"), h.MiB-2)
	copy(want[h.MiB-2:], "patch")
	h.Check(t, file.Truncate(int64(len(want))))
	h.Check(t, file.Close())
	h.WantContent(t, moveToFresh(m).Path("a"), want)
}

func TestLongListingSendsNoRequestForEachEntry(t *testing.T) {
	const entries = 2000
	m, server := startReleaseOnS3(t)
	put(m, 10, numbered("d/", entries)...)
	m.Unmount()
	server.ResetRequests()
	fresh := startFresh(m)
	h.Equal(t, "entries", m.Shell("ls -l "+fresh.Path("d")+" | grep -c ' 10 '"), fmt.Sprintln(entries))
	wantBetween(t, "requests", server.TotalRequests(), 1, 40)
	h.Equal(t, "frames fetched", fresh.Status().Tiers.Remote.Hits, 0)
}

// paged makes the listing of commits come two at a time, behind a first page that is empty.
func paged(endless bool) s3test.Faults {
	const token = "after-the-empty-page"
	return s3test.Faults{Intercept: func(w http.ResponseWriter, r *http.Request, s3 http.Handler) {
		query := r.URL.Query()
		if query.Get("prefix") == prefix+"/commits/" {
			if endless || !query.Has("continuation-token") {
				_, _ = fmt.Fprintf(w, "<ListBucketResult><IsTruncated>true</IsTruncated>"+
					"<NextContinuationToken>%s</NextContinuationToken></ListBucketResult>", token) // the client may be gone
				return
			}
			if query.Get("continuation-token") == token {
				query.Del("continuation-token")
			}
			query.Set("max-keys", "2")
			r.URL.RawQuery = query.Encode()
		}
		s3.ServeHTTP(w, r)
	}}
}

func TestFreshCacheReadsTheWholeListingOrFails(t *testing.T) {
	m, server := startReleaseOnS3(t)
	names := numbered("f", 7)
	for _, name := range names {
		put(m, 10, name)
		m.Sync()
	}
	m.Unmount()
	fresh, before := newFresh(m), server.Objects(t)
	server.SetFaults(paged(true))
	fresh.TryStart().Want(t, 1, "list")
	wantUnchanged(t, "the remote", server.Objects(t), before)
	server.SetFaults(paged(false))
	fresh.Start()
	fresh.WantPut(10, names...)
}
