package partials

import (
	"fmt"
	"os"
	"testing"

	"github.com/larderfs/larder/internal/onefile"
	h "github.com/larderfs/larder/test/internal/harness"
)

func TestADownloadResumesAfterACrashAndAnOutage(t *testing.T) {
	const size, connections = 96 * h.MiB, 4
	m := startRelease(t, "--max-size", "32MiB", "--remote", t.TempDir())
	m.WatchLimit(32 * h.MiB)
	file := onefile.File{Content: h.Random("f", size), Rate: 16 * h.MiB}
	server := onefile.Start(t, heldFrom(file, size-5))
	wait := m.Background(m.Command(m.Binary, "get", server.URL, m.Path("f"), "--sha256", sumOf(file.Content)))
	awaitWritten(m, size/2)
	m.Kill()
	wait().Want(t, 1, "daemon")

	server.Set(onefile.File{Down: true})
	m.Start()
	await(m, "waiting", func(s status) bool { return len(s.Downloads) == 1 && s.Downloads[0].Waiting != "" })
	server.Set(file)
	awaitNoDownloads(m)
	h.WantContent(t, m.Path("f"), file.Content)
	if again := server.Sent.Load() - size; again > connections*4*h.MiB {
		t.Errorf("%d bytes were fetched again", again)
	}
}

func TestAFileThatIsReplacedDuringACrashIsNeverMixed(t *testing.T) {
	const size = 6 * h.MiB
	m := startRelease(t)
	kinds := map[string]onefile.File{
		"ranges": {}, "no-ranges": {NoRanges: true}, "no-tag": {NoTag: true}, "no-length": {NoLength: true, NoTag: true}, "gzip": {Gzip: true},
	}
	servers := map[string]*onefile.Server{}
	for name, file := range kinds {
		file.Content = h.Random("old", size)
		servers[name] = onefile.Start(t, heldFrom(file, size/2))
		m.Larder("get", servers[name].URL, m.Path(name), "--no-wait").Want(t, 0)
		h.Eventually(t, func() error {
			if h.Stat(t, m.Path("partial/"+name)).Size < size/3 {
				return fmt.Errorf("%s does not grow", name)
			}
			return nil
		})
		m.Shell("head -c 2M mnt/partial/" + name + " >/dev/null")
	}
	m.Sync()
	m.Kill()
	for name, file := range kinds {
		file.Content = h.Random("new", size)
		servers[name].Set(file)
	}
	m.Start()
	awaitNoDownloads(m)
	for name := range kinds {
		h.WantContent(t, m.Path(name), h.Random("new", size))
	}
}

// Each tool is interrupted, then has the daemon killed under it, and then finishes.
func TestRealToolsResumeIntoPartial(t *testing.T) {
	const size = 12 * h.MiB
	for tool, args := range map[string][]string{
		"curl": {"-sSf", "-C", "-", "-o", "mnt/partial/f"},
		"wget": {"-q", "-c", "--tries=1", "-O", "mnt/partial/f"},
		"aria2c": {
			"--no-conf", "-q", "-c", "-x4", "-s4", "-k1M", "--file-allocation=falloc", "--disk-cache=0", "--auto-save-interval=1",
			"--max-tries=1", "--async-dns=false", "-d", "mnt/partial", "-o", "f",
		},
	} {
		t.Run(tool, func(t *testing.T) {
			h.NeedTools(t, tool)
			m := startRelease(t)
			file := onefile.File{Content: h.Random("f", size)}
			server := onefile.Start(t, heldFrom(file, size/4))
			args := append(args, server.URL+"/f")

			command := m.Command(tool, args...)
			wait := m.Background(command)
			awaitWritten(m, size/4-128<<10)
			h.Check(t, command.Process.Signal(os.Interrupt))
			wait()

			server.Set(heldFrom(file, size*3/4))
			command = m.Command(tool, args...)
			wait = m.Background(command)
			awaitWritten(m, size*3/4-128<<10)
			m.Kill()
			h.Check(t, command.Process.Kill())
			wait()

			m.Start()
			server.Set(file)
			before := server.Sent.Load()
			m.Run(m.Command(tool, args...)).Want(t, 0)
			h.Check(t, os.Rename(m.Path("partial/f"), m.Path("f")))
			h.WantContent(t, m.Path("f"), file.Content)
			h.Equal(t, "left in partial/", len(h.Names(t, m.Path("partial"))), 0)
			// aria2c first asks for the whole file, and hangs up when it has seen the headers.
			if sent := server.Sent.Load() - before; tool != "aria2c" && sent > size*3/4+128<<10 {
				t.Errorf("the last run fetched %d bytes", sent)
			}
		})
	}
}

func TestANewMachineRecoversADownloadAndFinishesIt(t *testing.T) {
	const size = 40 * h.MiB
	old := startRelease(t, "--remote", t.TempDir())
	file := onefile.File{Content: h.Random("f", size), Rate: 2 * h.MiB}
	server := onefile.Start(t, heldFrom(file, size-5))
	old.Larder("get", server.URL, old.Path("a/f"), "--sha256", sumOf(file.Content), "--no-wait").Want(t, 0)
	awaitWritten(old, 4*h.MiB)
	old.Unmount() // while bytes arrive, and yet with nothing unsent

	server.Set(onefile.File{Down: true})
	fresh := old.NewMount("fresh", old.Flags...)
	fresh.Start()
	wantAbsent(fresh, "partial/a", "a")
	fresh.Larder("fsck", fresh.Dir).Want(t, 0, "a/f")
	if downloads := statusOf(fresh).Downloads; len(downloads) != 1 || downloads[0].Done < 4*h.MiB {
		t.Fatalf("the downloads are %+v", downloads)
	}
	server.Set(onefile.File{Content: file.Content})
	awaitNoDownloads(fresh)
	fresh.Sync()
	old.Start("--read-only")
	old.Sync()
	h.WantContent(t, old.Path("a/f"), file.Content)
}
