package test

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	h "github.com/larderfs/larder/test/internal/harness"
)

func wantCleanStop(m *h.Mount) {
	m.T.Helper()
	m.AwaitExit()
	h.Equal(m.T, "mounted", m.Mounted(), false)
	h.Equal(m.T, "the log ends with the shutdown", strings.HasSuffix(string(h.Read(m.T, m.CacheDir+"/larder.log")), "msg=unmounted\n"), true)
}

func TestStopsCleanly(t *testing.T) {
	m := h.Start(t)
	umount := "umount mnt"
	if os.Geteuid() != 0 {
		umount = "fusermount3 -u mnt"
	}
	for name, stop := range map[string]func(){
		"SIGINT":  func() { m.Signal(unix.SIGINT) },
		"SIGTERM": func() { m.Signal(unix.SIGTERM) },
		"umount":  func() { m.Shell(umount) },
	} {
		h.Check(t, m.Put(name, h.MiB))
		stop()
		wantCleanStop(m)
		m.Start()
		m.WantPut(h.MiB, name)
	}
}

func TestBusyMountRefusesUnmountButObeysSignal(t *testing.T) {
	m := h.Start(t)
	file := h.Open(t, m.Path("f"), os.O_CREATE|os.O_WRONLY)
	m.Larder("unmount", m.Dir).Want(t, 1, "in use", "fuser")
	h.WriteAt(t, file, []byte("never closed"), 0)
	m.Signal(unix.SIGTERM)
	wantCleanStop(m)
	m.Start()
	h.WantContent(t, m.Path("f"), []byte("never closed"))
}

func TestForegroundStaysAndExitsWithZero(t *testing.T) {
	m := h.New(t)
	command := m.Command(m.Binary, m.Args("--foreground")...)
	h.Check(t, command.Start())
	h.Eventually(t, func() error { return unix.Access(m.Path(".larder"), unix.F_OK) })
	m.Adopt()
	m.Sync()
	h.Check(t, command.Process.Signal(os.Interrupt))
	h.Check(t, command.Wait())
	wantCleanStop(m)
}

func TestDeadMountIsExplainedAndCleared(t *testing.T) {
	m := h.Start(t)
	m.Kill()
	m.Larder("status", m.Dir).Want(t, 1, "not running", "larder mount")
	m.Larder("sync", m.Dir).Want(t, 1, "not running")
	m.Larder("unmount", m.Dir).Want(t, 0, "was not running")
	h.Equal(t, "mounted", m.Mounted(), false)
}

func TestSyncTimesOut(t *testing.T) {
	m := h.Start(t)
	m.Signal(unix.SIGSTOP)
	defer m.Signal(unix.SIGCONT)
	m.Larder("sync", m.Dir, "--timeout", "200ms").Want(t, 1, "longer --timeout")
}

func TestLongAndOddPaths(t *testing.T) {
	m := h.NewSandbox(t).NewMount("my files, a\\b")
	m.CacheDir = filepath.Join(m.Home, strings.Repeat("long, and with spaces ", 10), `back\slash`)
	m.Start()
	h.Check(t, m.Put("f", 100))
	m.Sync()
	m.Larder("status", m.Dir).Want(t, 0, "back\\slash")
	m.Remount()
	m.WantPut(100, "f")
}

func TestReadOnly(t *testing.T) {
	m := h.New(t)
	m.TryStart("--read-only").Want(t, 1, "no cache", "without --read-only")
	m.Start()
	h.Check(t, m.Put("f", h.MiB))
	m.Kill() // so that there is a journal to replay
	stored := func() string { return m.Shell("find mnt.cache -type f ! -name 'larder.*' | sort | xargs sha256sum") }
	before := stored()
	m.Start("--read-only")
	m.WantPut(h.MiB, "f")
	h.WantError(t, "write", m.Put("f", 1), unix.EROFS)
	h.WantError(t, "remove", os.Remove(m.Path("f")), unix.EROFS)
	h.WantError(t, "mkdir", os.Mkdir(m.Path("d"), 0o755), unix.EROFS)
	m.Sync()
	m.Unmount()
	h.Equal(t, "the cache's files", stored(), before)
}

func TestMetrics(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	h.Check(t, err)
	m := h.New(t, "--metrics", listener.Addr().String(), "--max-size", "32MiB")
	m.TryStart().Want(t, 1, "address already in use", "another --metrics")
	h.Check(t, listener.Close())
	m.Start()
	client := http.Client{Timeout: h.Patience, Transport: &http.Transport{DisableKeepAlives: true}}
	reply, err := client.Get(fmt.Sprintf("http://%s/metrics", listener.Addr()))
	h.Check(t, err)
	defer reply.Body.Close()
	body, err := io.ReadAll(reply.Body)
	h.Check(t, err)
	h.Result{Output: string(body), Code: reply.StatusCode}.Want(t, http.StatusOK,
		"larder_max_bytes 3.3554432e+07", "larder_used_bytes", `larder_tier_hits_total{tier="disk"} 0`, "larder_evictions_total 0")
}
