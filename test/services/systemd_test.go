package services

import (
	"net"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	h "github.com/larderfs/larder/test/internal/harness"
	"github.com/larderfs/larder/test/internal/s3test"
)

// manager plays systemd's part: it runs a unit's ExecStart, and listens on a socket of its own.
type manager struct {
	*h.Mount
	socket *net.UnixConn
}

func newManager(m *h.Mount, address string) manager {
	socket, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Net: "unixgram", Name: address})
	h.Check(m.T, err)
	m.T.Cleanup(func() { h.Check(m.T, socket.Close()) })
	m.Env = append(m.Env, "NOTIFY_SOCKET="+address)
	return manager{m, socket}
}

var execStart = regexp.MustCompile(`(?m)^ExecStart=/usr/bin/larder (.*)$`)

// start runs the instance "mnt" of a unit, until it is ready.
func (m manager) start(unit string) (wait func() h.Result) {
	m.T.Helper()
	h.Check(m.T, os.MkdirAll(m.Home+"/etc/larder", 0o755))
	config := "cache-dir = '" + m.CacheDir + "'\n"
	for pair := range slices.Chunk(m.Flags, 2) {
		config += strings.TrimPrefix(pair[0], "--") + " = '" + pair[1] + "'\n"
	}
	h.Write(m.T, m.Home+"/etc/larder/mnt.toml", []byte(config))
	line := string(execStart.FindSubmatch(h.Read(m.T, "../../cmd/larder/packaging/"+unit))[1])
	line = strings.NewReplacer("%f", m.Dir, "%h", m.Home, "%E", m.Home+"/etc", "%i", "mnt", "%I", "mnt").Replace(line)
	wait = m.Background(m.Command(m.Binary, strings.Fields(line)...))
	m.await("READY=1")
	h.Equal(m.T, "mounted when ready", m.Mounted(), true)
	m.Adopt()
	return wait
}

func (m manager) await(news string) {
	m.T.Helper()
	h.Check(m.T, m.socket.SetReadDeadline(time.Now().Add(h.Patience)))
	for message := make([]byte, 4*h.KiB); ; {
		n, err := m.socket.Read(message)
		if err != nil {
			m.T.Fatalf("waiting for %s: %v", news, err)
		}
		if slices.Contains(strings.Split(string(message[:n]), "\n"), news) {
			return
		}
	}
}

func TestUnitSendsWhatIsUnsentWhenStopped(t *testing.T) {
	m, server := newOnS3(t)
	m.ExpectLog("offline")
	systemd := newManager(m, m.Home+"/notify")
	wait := systemd.start("system.service")
	server.SetFaults(s3test.Faults{Hang: true})
	h.Check(t, m.Put("last", 3*h.MiB))
	m.Signal(unix.SIGTERM)
	systemd.await("STOPPING=1")
	systemd.await("EXTEND_TIMEOUT_USEC=90000000")
	server.SetFaults(s3test.Faults{})
	h.Check(t, systemd.socket.CloseRead()) // a manager that no longer listens does not hold the stop up
	wait().Want(t, 0)
	m.AwaitExit()
	h.Equal(t, "mounted", m.Mounted(), false)

	fresh := m.NewMount("fresh", m.Flags...)
	fresh.Daemon = h.ReleaseBinary(t)
	fresh.Start()
	fresh.WantPut(3*h.MiB, "last")
}

func TestUserUnitRestartsAfterACrash(t *testing.T) {
	m := h.New(t)
	m.Binary = h.ReleaseBinary(t)
	systemd := newManager(m, "@"+m.Home)
	wait := systemd.start("user.service")
	h.Check(t, m.Put("file", h.KiB))
	m.Kill()
	wait()
	wait = systemd.start("user.service")
	m.WantPut(h.KiB, "file")
	m.Signal(unix.SIGTERM)
	wait().Want(t, 0)
	m.AwaitExit()
}

func TestNeitherAFailureNorADetachedDaemonReportsReadiness(t *testing.T) {
	m := h.New(t)
	m.Binary = h.ReleaseBinary(t)
	systemd := newManager(m, m.Home+"/notify")
	m.Start()
	m.Unmount()
	h.Write(t, m.Home+"/wrong.key", []byte("wrong"))
	m.TryStart("--foreground", "--key-file", "wrong.key").Want(t, 1)
	h.Check(t, systemd.socket.SetReadDeadline(time.Now().Add(100*time.Millisecond))) // both have ended
	_, err := systemd.socket.Read(make([]byte, 1))
	h.WantError(t, "news", err, os.ErrDeadlineExceeded)
}
