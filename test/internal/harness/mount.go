package harness

import (
	"cmp"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// Mount is a mount point and its cache, mounted or not. Its fields may change between starts.
type Mount struct {
	*Sandbox
	Dir string
	// CacheDir is left to larder's default if it is empty.
	CacheDir string
	Flags    []string
	// Daemon is the larder that mounts, if not the sandbox's.
	Daemon string
	// Lifetime is when a daemon gets killed, which ends any call that hangs in its mount.
	Lifetime time.Duration

	daemon   *daemon
	watchdog *time.Timer
	atStart  map[string]int
}

// New prepares a mount in a sandbox of its own.
func New(t testing.TB, flags ...string) *Mount {
	t.Helper()
	return NewSandbox(t).NewMount("mnt", flags...)
}

// Start is [New], mounted.
func Start(t testing.TB, flags ...string) *Mount {
	t.Helper()
	m := New(t, flags...)
	m.Start()
	return m
}

// NewMount prepares a mount at a name in the home folder. A sandbox's mounts share the default key.
func (s *Sandbox) NewMount(name string, flags ...string) *Mount {
	dir := filepath.Join(s.Home, name)
	m := &Mount{Sandbox: s, Dir: dir, CacheDir: dir + ".cache", Flags: flags, Lifetime: 2 * Patience}
	s.T.Cleanup(func() {
		if m.daemon == nil {
			return
		}
		defer m.forget()
		if !s.T.Failed() { // else files may still be open
			m.Unmount()
		}
	})
	return m
}

// Path is that of a name in the mount.
func (m *Mount) Path(name string) string { return m.Dir + "/" + name }

// Args is the command line that mounts it. Later flags win.
func (m *Mount) Args(flags ...string) []string {
	args := []string{"mount", m.Dir}
	if m.CacheDir != "" {
		args = append(args, "--cache-dir", m.CacheDir)
	}
	return slices.Concat(args, m.Flags, flags)
}

// TryStart runs "larder mount", with further flags for this start only.
func (m *Mount) TryStart(flags ...string) Result {
	m.T.Helper()
	result := m.Run(m.Command(cmp.Or(m.Daemon, m.Binary), m.Args(flags...)...))
	if result.Code == 0 {
		m.Adopt()
	}
	return result
}

// Start is a [Mount.TryStart] that must succeed.
func (m *Mount) Start(flags ...string) Result {
	m.T.Helper()
	return m.TryStart(flags...).Want(m.T, 0)
}

// Adopt takes charge of a daemon that has mounted Dir.
func (m *Mount) Adopt() {
	m.T.Helper()
	for _, d := range m.daemons() {
		if d.point != m.Dir {
			d.release()
			continue
		}
		m.daemon, m.atStart = d, d.descriptors()
		m.watchdog = time.AfterFunc(m.Lifetime, func() {
			m.T.Errorf("the mount outlived its time; killing the daemon: %v", d.signal(unix.SIGKILL))
		})
		return
	}
	m.T.Fatalf("no daemon serves %s", m.Dir)
}

func (m *Mount) forget() {
	if m.daemon != nil {
		m.watchdog.Stop()
		m.daemon.end()
		m.daemon = nil
	}
}

// Unmount runs "larder unmount", and checks what the daemon leaves behind.
func (m *Mount) Unmount() {
	m.T.Helper()
	m.UnmountWith(0)
}

// UnmountWith is [Mount.Unmount] with flags, and the exit code that it must give.
func (m *Mount) UnmountWith(code int, flags ...string) Result {
	m.T.Helper()
	cacheDir := m.CacheDir
	if cacheDir == "" {
		cacheDir = m.Status().CacheDir
	}
	if err := poll(Patience/6, func() error { return m.daemon.leaks(m.atStart, cacheDir) }); err != nil {
		m.T.Error(err)
	}
	result := m.Larder(append([]string{"unmount", m.Dir}, flags...)...).Want(m.T, code)
	Check(m.T, m.daemon.exited())
	m.AwaitExit()
	Equal(m.T, "mounted after unmount", m.Mounted(), false)
	return result
}

// Remount unmounts and starts again, so that nothing is left in the kernel's cache or in memory.
func (m *Mount) Remount(flags ...string) {
	m.T.Helper()
	m.Unmount()
	m.Start(flags...)
}

// Signal sends the daemon a signal.
func (m *Mount) Signal(signal unix.Signal) {
	m.T.Helper()
	Check(m.T, m.daemon.signal(signal))
}

// AwaitExit waits until the daemon has ended.
func (m *Mount) AwaitExit() {
	m.T.Helper()
	Eventually(m.T, m.daemon.exited)
	m.forget()
	m.checkLog(filepath.Join(m.CacheDir, "larder.log"))
}

// Kill is kill -9. It leaves the dead mount in place.
func (m *Mount) Kill() {
	m.T.Helper()
	m.Signal(unix.SIGKILL)
	m.AwaitExit()
}

// Sync runs "larder sync".
func (m *Mount) Sync() {
	m.T.Helper()
	m.Larder("sync", m.Dir).Want(m.T, 0)
}

// Mounted says whether the system lists a mount at Dir, live or dead.
func (m *Mount) Mounted() bool { return slices.Contains(mountsUnder(m.T, m.Home), m.Dir) }

// Memory is the daemon's RssAnon in bytes.
func (m *Mount) Memory() int64 { return m.daemon.memory() }

// CPU is the processor time that the daemon has used, in steps of 10 ms.
func (m *Mount) CPU() time.Duration {
	stat := string(Read(m.T, fmt.Sprintf("/proc/%d/stat", m.daemon.pid)))
	fields := strings.Fields(stat[strings.LastIndex(stat, ")")+1:])
	var user, system int
	_, err := fmt.Sscan(fields[11]+" "+fields[12], &user, &system)
	Check(m.T, err)
	return time.Duration(user+system) * 10 * time.Millisecond
}

// Descriptors is how many the daemon has open.
func (m *Mount) Descriptors() (total int) {
	for _, count := range m.daemon.descriptors() {
		total += count
	}
	return total
}
