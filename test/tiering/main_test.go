package tiering

import (
	"bytes"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	h "github.com/larderfs/larder/test/internal/harness"
	"github.com/larderfs/larder/test/internal/s3test"
)

func TestMain(m *testing.M) { h.Main(m) }

const (
	// The limit of each cache, unless its test says otherwise.
	maxSize = 16 * h.MiB
	// The exit code for "done, but data is still unsent".
	exitUnsent = 3
	prefix     = "some/prefix"
)

var (
	healthy  = s3test.Faults{}
	down     = s3test.Faults{Down: true}
	hung     = s3test.Faults{Hang: true}
	refusing = s3test.Faults{RefuseCredentials: true}
)

// newLocal prepares a mount that has no remote yet.
func newLocal(t testing.TB, flags ...string) *h.Mount {
	t.Helper()
	m := h.New(t, append([]string{"--max-size", fmt.Sprint(maxSize)}, flags...)...)
	m.Env = s3test.Env()
	return m
}

func newOnS3(t testing.TB, flags ...string) (*h.Mount, *s3test.Server) {
	t.Helper()
	server := s3test.Start(t) // first, so that it outlives the mount
	return newLocal(t, append([]string{"--remote", server.URL(prefix)}, flags...)...), server
}

func startOnS3(t testing.TB, flags ...string) (*h.Mount, *s3test.Server) {
	t.Helper()
	m, server := newOnS3(t, flags...)
	m.Start()
	return m, server
}

// startReleaseOnS3 mounts without the race detector, for tests of much data, many starts or a deadline.
func startReleaseOnS3(t testing.TB, flags ...string) (*h.Mount, *s3test.Server) {
	t.Helper()
	m, server := newOnS3(t, flags...)
	m.Binary = h.ReleaseBinary(t)
	m.Start()
	return m, server
}

// startOnFolder also returns the remote, which is "remote" in the home folder. It has no race detector.
func startOnFolder(t testing.TB) (*h.Mount, string) {
	t.Helper()
	m := newLocal(t)
	m.Binary = h.ReleaseBinary(t)
	remote := mkdir(t, m.Home+"/remote")
	m.Flags = append(m.Flags, "--remote", remote)
	m.Start()
	return m, remote
}

// newFresh prepares a mount like m, with an empty cache. Most only check
// what m sent, so it goes without the race detector, which makes each start five times as long.
func newFresh(m *h.Mount) *h.Mount {
	m.T.Helper()
	dir, err := os.MkdirTemp(m.Home, "fresh")
	h.Check(m.T, err)
	fresh := m.NewMount(filepath.Base(dir), m.Flags...)
	fresh.Lifetime, fresh.Daemon = m.Lifetime, h.ReleaseBinary(m.T)
	return fresh
}

func startFresh(m *h.Mount) *h.Mount {
	m.T.Helper()
	fresh := newFresh(m)
	fresh.Start()
	return fresh
}

// moveToFresh unmounts m, and goes on as a new machine would.
func moveToFresh(m *h.Mount) *h.Mount {
	m.T.Helper()
	m.Unmount()
	return startFresh(m)
}

func mkdir(t testing.TB, path string) string {
	t.Helper()
	h.Check(t, os.MkdirAll(path, 0o755))
	return path
}

func put(m *h.Mount, size int, names ...string) {
	m.T.Helper()
	for _, name := range names {
		mkdir(m.T, filepath.Dir(m.Path(name)))
		h.Check(m.T, m.Put(name, size))
	}
}

// putAbsent leaves files on the remote alone.
func putAbsent(m *h.Mount, size int, names ...string) {
	m.T.Helper()
	put(m, size, names...)
	m.Sync()
	onPaths(m, "evict", names...).Want(m.T, 0)
	wantState(m, "absent", names...)
}

func numbered(stem string, count int) (names []string) {
	for i := range count {
		names = append(names, fmt.Sprintf("%s%03d", stem, i))
	}
	return names
}

// onPaths runs a command that takes paths in the mount.
func onPaths(m *h.Mount, command string, names ...string) h.Result {
	m.T.Helper()
	args := []string{command}
	for _, name := range names {
		args = append(args, m.Path(name))
	}
	return m.Larder(args...)
}

func wantState(m *h.Mount, state string, names ...string) {
	m.T.Helper()
	for _, name := range names {
		h.WantXattr(m.T, m.Path(name), "user.larder.state", state)
	}
}

func awaitStatus(m *h.Mount, what string, holds func(h.Status) bool) {
	m.T.Helper()
	h.Eventually(m.T, func() error {
		if status := m.Status(); !holds(status) {
			return fmt.Errorf("never %s: %+v", what, status)
		}
		return nil
	})
}

// awaitSent waits without asking for anything to be sent.
func awaitSent(m *h.Mount) {
	m.T.Helper()
	awaitStatus(m, "sent", func(s h.Status) bool { return s.Online && s.UnsentBytes == 0 })
}

func awaitOffline(m *h.Mount, cause string) {
	m.T.Helper()
	awaitStatus(m, "offline with "+cause, func(s h.Status) bool {
		return !s.Online && s.LastError != "" && strings.Contains(s.LastError, cause)
	})
}

func awaitRequests(t testing.TB, server *s3test.Server, method string, count int) {
	t.Helper()
	h.Eventually(t, func() error {
		if got := server.Requests()[method]; got < count {
			return fmt.Errorf("got %d %s requests, want %d", got, method, count)
		}
		return nil
	})
}

// inFolder keeps the objects of one of the remote's folders, such as "packs".
func inFolder(objects map[string][]byte, folder string) map[string][]byte {
	objects = maps.Clone(objects)
	maps.DeleteFunc(objects, func(name string, _ []byte) bool { return filepath.Base(filepath.Dir(name)) != folder })
	return objects
}

func sizeOf(objects map[string][]byte) (size int) {
	for _, content := range objects {
		size += len(content)
	}
	return size
}

func wantUnchanged(t testing.TB, what string, got, want map[string][]byte) {
	t.Helper()
	if !maps.EqualFunc(got, want, bytes.Equal) {
		t.Errorf("%s changed: got %d objects of %d bytes, want %d of %d", what, len(got), sizeOf(got), len(want), sizeOf(want))
	}
}

func wantBetween[T int | int64 | float64](t testing.TB, what string, got, least, most T) {
	t.Helper()
	if got < least || got > most {
		t.Errorf("%s: got %v, want from %v to %v", what, got, least, most)
	}
}

func wantNames(m *h.Mount, folder string, names ...string) {
	m.T.Helper()
	h.Equal(m.T, "names in "+folder, fmt.Sprint(h.Names(m.T, m.Path(folder))), fmt.Sprint(names))
}
