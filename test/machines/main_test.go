package machines

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	h "github.com/larderfs/larder/test/internal/harness"
	"github.com/larderfs/larder/test/internal/s3test"
)

func TestMain(m *testing.M) { h.Main(m) }

// fleet is mounts on one bucket. Each reaches it through a link of its own, which can fail alone.
type fleet struct {
	*h.Sandbox
	bucket *s3test.Server
}

type machine struct {
	*h.Mount
	link *s3test.Server
}

func newFleet(t testing.TB) *fleet {
	t.Helper()
	bucket := s3test.Start(t) // first, so that it outlives the mounts
	f := &fleet{h.NewSandbox(t), bucket}
	f.Env = s3test.Env()
	return f
}

// prepare gives a machine that reads others' commits only when it syncs or sends, and has no race detector.
func (f *fleet) prepare(host string) *machine {
	f.T.Helper()
	link := f.bucket.Link(f.T)
	m := f.NewMount(host, "--remote", link.URL("fleet"), "--max-size", "32MiB", "--host-name", host, "--poll", "0s")
	m.Daemon = h.ReleaseBinary(f.T)
	return &machine{m, link}
}

func (f *fleet) start(host string, flags ...string) *machine {
	f.T.Helper()
	m := f.prepare(host)
	m.Flags = append(m.Flags, flags...)
	m.Start()
	return m
}

// pair starts two machines that both show what a script has made. The second has the race detector.
func (f *fleet) pair(script string, flags ...string) (a, b *machine) {
	f.T.Helper()
	a = f.start("a", flags...)
	a.run(script)
	a.Sync()
	b = f.prepare("b")
	b.Daemon, b.Flags = f.Binary, append(b.Flags, flags...)
	b.Start()
	return a, b
}

// run runs a shell script in the mount.
func (m *machine) run(script string) string {
	m.T.Helper()
	return m.Shell(fmt.Sprintf("set -e; cd '%s'\n%s", m.Dir, script))
}

func (m *machine) goOffline() { m.link.SetFaults(s3test.Faults{Down: true}) }

func (m *machine) comeBack() {
	m.T.Helper()
	m.link.SetFaults(s3test.Faults{})
	m.Sync()
}

func (m *machine) gc(flags ...string) h.Result {
	m.T.Helper()
	return m.Larder(append([]string{"gc", m.Dir, "--older-than", "0s"}, flags...)...).Want(m.T, 0)
}

var conflictDate = regexp.MustCompile(`-\d{8}-\d{6}`)

func undated(paths ...string) string {
	return conflictDate.ReplaceAllString(strings.Join(paths, " "), "")
}

// files is each file with its content, less the dates in conflict names.
func (m *machine) files() (string, error) {
	var found []string
	err := filepath.WalkDir(m.Dir, func(path string, entry fs.DirEntry, err error) error {
		name := strings.TrimPrefix(path, m.Dir+"/")
		switch {
		case err != nil:
			return err
		case name == ".larder" || name == "origins" || name == "pages" || name == "queries":
			return fs.SkipDir
		case entry.IsDir():
			return nil
		}
		content, err := os.ReadFile(path)
		found = append(found, name+"="+strings.TrimSpace(string(content)))
		return err
	})
	return undated(found...), err
}

func (m *machine) shows(want string) error {
	got, err := m.files()
	if err == nil && got != want {
		err = fmt.Errorf("%s shows\n%s\nwant\n%s", filepath.Base(m.Dir), got, want)
	}
	return err
}

func wantFiles(want string, machines ...*machine) {
	for _, m := range machines {
		m.T.Helper()
		h.Check(m.T, m.shows(want))
	}
}

func (m *machine) awaitFiles(want string) {
	m.T.Helper()
	h.Eventually(m.T, func() error { return m.shows(want) })
}

func (f *fleet) packBytes() (size int) {
	for name, content := range f.bucket.Objects(f.T) {
		if strings.Contains(name, "/packs/") {
			size += len(content)
		}
	}
	return size
}
