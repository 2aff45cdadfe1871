package machines

import (
	"bytes"
	"fmt"
	"net/http"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	h "github.com/larderfs/larder/test/internal/harness"
	"github.com/larderfs/larder/test/internal/s3test"
)

const damageLogged = "stored data is damaged"

func TestAMachineThatSleptThroughGcKeepsEveryByteThatItWrote(t *testing.T) {
	f := newFleet(t)
	f.ExpectLog(damageLogged)
	a, b := f.pair("echo 0 >kept")
	for _, name := range []string{"absent", "held"} {
		h.Check(t, a.Put(name, 2*h.MiB))
		a.Sync()
	}
	b.Sync()
	b.WantPut(2*h.MiB, "held")
	b.goOffline()
	b.run("printf mine >>absent; printf mine >>held; echo 2 >new")
	a.run("rm absent held; echo 1 >kept")
	a.gc()
	h.Equal(t, "the data on the remote is gone", f.packBytes() < h.MiB, true)
	b.comeBack()
	a.Sync()
	for _, m := range []*machine{a, b} {
		h.Equal(t, "the small files", m.run("cat kept new"), a.run("printf '1\\n2\\n'"))
		h.WantContent(t, m.Path("held"), append(h.Random("held", 2*h.MiB), "mine"...))
		h.Equal(t, "what was appended", m.run("tail -c 4 absent"), "mine")
		_, err := os.ReadFile(m.Path("absent"))
		h.WantError(t, "reading the rest", err, unix.EIO)
		h.Equal(t, "the damaged files", fmt.Sprint(m.Status().Damaged), "[absent]")
	}
	b.Larder("status", b.Dir).Want(t, 0, "damaged     absent")
	b.Larder("fsck", b.Dir).Want(t, 1, b.Path("absent"))
}

func TestGcAndPasswdBesideWriters(t *testing.T) {
	if h.HandOff(t) {
		return
	}
	f := newFleet(t)
	a, b := f.pair(":", "--poll", "100ms")
	collector := f.start("collector")
	var waits []func() h.Result
	for _, m := range []*machine{a, b} {
		script := `for i in $(seq 12); do head -c 300000 /dev/urandom >"$1/$$-$((i%4))"; "$2" sync "$1"; done`
		waits = append(waits, f.Background(f.Command("sh", "-ec", script, "sh", m.Dir, h.ReleaseBinary(t))))
	}
	for range 4 {
		collector.gc()
	}
	key := f.Home + "/new.key"
	h.Write(t, key, []byte("a new secret"))
	collector.Larder("passwd", collector.Dir, "--new-key-file", key).Want(t, 0)
	for _, wait := range waits {
		wait().Want(t, 0)
	}
	a.Remount()
	b.Remount("--key-file", key)
	fresh := f.prepare("fresh")
	fresh.TryStart().Want(t, 1, "secret")
	fresh.Start("--key-file", key)
	const sums = "sha256sum *-*"
	h.Equal(t, "the files", strings.Count(fresh.run(sums), "-"), 8)
	for _, m := range []*machine{a, b} {
		h.Equal(t, "the sums", m.run(sums), fresh.run(sums))
	}
	fresh.Larder("fsck", fresh.Dir, "--remote-data").Want(t, 0, "All is whole")
}

func TestADamagedCommitStopsTheFollowingAndLosesNothing(t *testing.T) {
	f := newFleet(t)
	f.ExpectLog(damageLogged)
	a, b := f.pair("echo 0 >f")
	a.run("echo 1 >f")
	a.Sync()
	last := ""
	for name := range f.bucket.Objects(t) {
		if strings.Contains(name, "/commits/") {
			last = max(last, name)
		}
	}
	f.bucket.Plant(t, last, string(bytes.Repeat([]byte("junk"), 50)))
	b.run("echo 2 >mine")
	b.Larder("sync", b.Dir).Want(t, 1, "following has stopped", strings.TrimPrefix(last, "fleet/"), "fsck")
	h.Equal(t, "status tells", strings.Contains(b.Status().LastError, "damaged"), true)
	wantFiles("f=0 mine=2", b)
	a.Larder("fsck", a.Dir).Want(t, 0, "Mended the remote")
	b.Sync()
	a.Sync()
	wantFiles("f=1 mine=2", a, b)
}

func TestAStoreWithoutCreateOnlyPutsNeedsSingleWriter(t *testing.T) {
	for name, serve := range map[string]func(http.ResponseWriter, *http.Request, http.Handler){
		"ignores": func(w http.ResponseWriter, r *http.Request, s3 http.Handler) {
			r.Header.Del("If-None-Match")
			s3.ServeHTTP(w, r)
		},
		"refuses": func(w http.ResponseWriter, r *http.Request, s3 http.Handler) {
			if r.Header.Get("If-None-Match") != "" {
				s3test.WriteError(w, http.StatusNotImplemented, "NotImplemented", "no")
			} else {
				s3.ServeHTTP(w, r)
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			m, reader := f.prepare("a"), f.prepare("reader")
			m.link.SetFaults(s3test.Faults{Intercept: serve})
			reader.link.SetFaults(s3test.Faults{Intercept: serve})
			m.TryStart().Want(t, 1, "create-only", "If-None-Match", "--single-writer")
			m.Start("--single-writer")
			m.run("echo 1 >f")
			m.Unmount()
			m.TryStart().Want(t, 1, "create-only")
			reader.Start("--read-only")
			wantFiles("f=1", reader)
		})
	}
}
