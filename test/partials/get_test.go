package partials

import (
	"archive/zip"
	"bytes"
	"crypto/sha256"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/larderfs/larder/internal/onefile"
	h "github.com/larderfs/larder/test/internal/harness"
)

func sumOf(content []byte) string { return fmt.Sprintf("%x", sha256.Sum256(content)) }

func heldFrom(file onefile.File, offset int) onefile.File {
	file.HoldFrom, file.HoldTo = offset, len(file.Content)
	return file
}

func awaitNoDownloads(m *h.Mount) {
	m.T.Helper()
	await(m, "done", func(s status) bool { return len(s.Downloads) == 0 })
}

func TestADownloadShowsUnderPartialUntilItIsWhole(t *testing.T) {
	m := h.Start(t)
	file := onefile.File{Content: h.Random("f", 5*h.MiB)}
	server := onefile.Start(t, heldFrom(file, 2*h.MiB))
	url := strings.Replace(server.URL, "//", "//me:open-sesame2@", 1) + "/secret-name.iso?token=open-sesame3"
	args := []string{"get", url, m.Path("a/b"), "--sha256", sumOf(file.Content), "--header", "X-Key: open-sesame4"}
	wantAbsent(m, "a", "partial/a") // the kernel remembers that
	m.Larder(append(args, "--no-wait")...).Want(t, 0, m.Path("partial/a/b"))

	path := m.Path("partial/a/b")
	h.Equal(t, "size", h.Stat(t, path).Size, 5*h.MiB)
	awaitWritten(m, 2*h.MiB)
	h.Equal(t, "status", fmt.Sprint(statusOf(m)),
		fmt.Sprintf("{[{partial/a/b 2097152 5242880}] [{{a/b 2097152 5242880} %s/secret-name.iso }]}", server.URL))
	m.Larder("status", m.Dir).Want(t, 0, "download    2.0 MiB of 5.0 MiB  a/b")
	_, err := os.OpenFile(path, os.O_WRONLY, 0)
	h.WantError(t, "writing", err, syscall.EBUSY)
	h.WantError(t, "moving it", os.Rename(path, m.Path("b")), syscall.EBUSY)
	h.WantError(t, "moving its folder", os.Rename(m.Path("partial/a"), m.Path("a")), syscall.EBUSY)
	wantAbsent(m, "a")

	m.Unmount()
	h.WantHidden(t, "the cache", h.Contents(t, m.CacheDir), "open-sesame", "secret-name", "127.0.0.1")
	m.Start()
	wantAbsent(m, "a")
	wait := m.Background(m.Command("cp", path, "copy"))
	m.Larder(append(args, "--no-wait")...).Want(t, 0)
	reader := h.Open(t, path, os.O_RDONLY)
	h.Eventually(t, func() error { return existence(m.Home + "/copy") })
	server.Set(file)
	wait().Want(t, 0)
	awaitNoDownloads(m)
	got, err := io.ReadAll(reader)
	h.Check(t, err)
	h.Check(t, reader.Close())
	h.Equal(t, "what a reader got", sumOf(got), sumOf(file.Content))
	h.WantContent(t, m.Home+"/copy", file.Content)
	h.WantContent(t, m.Path("a/b"), file.Content)
	h.WantXattr(t, m.Path("a/b"), "user.larder.state", "cached")
	wantAbsent(m, "partial/a/b", "partial/a")
}

func existence(path string) error {
	_, err := os.Lstat(path)
	return err
}

func TestAFolderTakesTheNameOfTheURL(t *testing.T) {
	m := h.Start(t)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Disposition", `attachment; filename="../../escaped"`)
		_, _ = io.WriteString(w, "content")
	}))
	defer server.Close()
	h.Check(t, os.Mkdir(m.Path("d"), 0o755))
	h.Write(t, m.Path("d/old"), []byte("an older, longer version"))
	for _, c := range []struct{ url, path, want string }{
		{"/x/a%20b.txt?v=1", "d", "d/a b.txt"}, {"/..%2F..%2Fup", "d", "d/up"}, {"/old", "d", "d/old"},
		{"/top", "", "top"}, {"/f", "new/", "new/f"}, {"/f", "newer/.", "newer/f"}, {"/", "\xff\n", "\xff\n"},
	} {
		m.Larder("get", server.URL+c.url, m.Path(c.path)).Want(t, 0, "Downloaded")
		h.WantContent(t, m.Path(c.want), []byte("content"))
	}
	m.Larder("get", server.URL+"/%2e%2e", m.Path("d")).Want(t, 1, "does not end in a file's name")
	h.Equal(t, "names", fmt.Sprint(h.Names(t, m.Path("d"))), "[a b.txt old up]")
}

func TestAFailedDownloadLeavesThePathAsItWas(t *testing.T) {
	m := h.Start(t, "--max-size", "16MiB")
	content := h.Random("f", h.MiB)
	good := onefile.Start(t, onefile.File{Content: content}).URL
	odd := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/loop":
			http.Redirect(w, r, "/loop", http.StatusFound)
		case "/escape":
			http.Redirect(w, r, "/%1b%5b2J%0a", http.StatusFound)
		case "/local":
			http.Redirect(w, r, "file:///nonexistent", http.StatusFound)
		case "/huge":
			w.Header().Set("Content-Length", "9223372036854775807")
		case "/teapot":
			w.WriteHeader(http.StatusTeapot)
		default:
			http.NotFound(w, r)
		}
	}))
	defer odd.Close()
	h.Write(t, m.Path("old"), []byte("old"))
	short := onefile.Start(t, onefile.File{Content: content, CutAt: 1000}).URL
	waitForShort := m.Background(m.Command(m.Binary, "get", short, m.Path("short")))
	for _, c := range []struct {
		code  int
		cause string
		args  []string
	}{
		{1, "SHA-256 does not match", []string{good, "--sha256", sumOf(nil)}},
		{1, "404", []string{odd.URL + "/absent"}},
		{1, "404", []string{odd.URL + "/escape", "--no-wait"}},
		{1, "teapot; check the URL", []string{odd.URL + "/teapot"}},
		{1, "loop", []string{odd.URL + "/loop"}},
		{1, "not an http", []string{odd.URL + "/local"}},
		{1, "no space", []string{odd.URL + "/huge"}},
		{1, "no space", []string{onefile.Start(t, onefile.File{Content: make([]byte, 17*h.MiB)}).URL, "--no-wait"}},
		{2, "64 hexadecimal", []string{good, "--sha256", "abc"}},
		{2, "--sha256 is empty", []string{good, "--sha256", ""}},
		{2, "no colon", []string{good, "--header", "token"}},
		{2, "http://", []string{"example/file"}},
	} {
		for _, path := range []string{"old", "new/f"} {
			result := m.Larder(append([]string{"get", c.args[0], m.Path(path)}, c.args[1:]...)...).Want(t, c.code, c.cause)
			h.Equal(t, "an escape in the output", strings.Contains(result.Output, "\x1b"), false)
		}
	}
	m.Larder("get", good, m.Home+"/outside").Want(t, 1, "not in a Larder mount")
	waitForShort().Want(t, 1, "cut short")
	h.WantContent(t, m.Path("old"), []byte("old"))
	wantAbsent(m, "new", "short", "partial/old", "partial/new", "partial/short")
	m.Remount("--read-only")
	m.Larder("get", good, m.Path("old")).Want(t, 1, "without --read-only")
}

func TestSecretsDoNotFollowARedirectToAnotherHost(t *testing.T) {
	m, content := h.Start(t), h.Random("f", 3*h.MiB)
	files := onefile.Start(t, onefile.File{Content: content})
	var leaks atomic.Int64
	other := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Authorization")+r.Header.Get("X-Key")+r.Header.Get("Referer") != "" {
			leaks.Add(1)
		}
		files.ServeHTTP(w, r)
	}))
	defer other.Close()
	own := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if _, password, _ := r.BasicAuth(); password != "pw" || r.Header.Get("X-Key") != "a, b" {
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		http.Redirect(w, r, other.URL, http.StatusFound)
	}))
	defer own.Close()
	m.Larder("get", strings.Replace(own.URL, "//", "//me:pw@", 1), m.Path("f"), "--header", "X-Key: a, b").Want(t, 0)
	h.WantContent(t, m.Path("f"), content)
	h.Equal(t, "requests with a secret", leaks.Load(), 0)
}

func TestInterruptingTheCommandKeepsTheDownloadAndRemovingItsFileCancelsIt(t *testing.T) {
	m := h.Start(t)
	server := onefile.Start(t, heldFrom(onefile.File{Content: h.Random("f", 8*h.MiB)}, h.MiB))
	command := m.Command(m.Binary, "get", server.URL, m.Path("f"))
	wait := m.Background(command)
	awaitWritten(m, h.MiB)
	h.Check(t, command.Process.Signal(os.Interrupt))
	wait().Want(t, 1, "the download goes on")
	h.Equal(t, "downloads", len(statusOf(m).Downloads), 1)
	m.Run(m.Command("timeout", "0.3", "cat", m.Path("partial/f"))).Want(t, 124) // a waiting reader can be ended
	h.Check(t, os.Remove(m.Path("partial/f")))

	wait = m.Background(m.Command(m.Binary, "get", server.URL, m.Path("f")))
	awaitWritten(m, h.MiB)
	h.Check(t, os.Remove(m.Path("partial/f")))
	wait().Want(t, 1, "cancelled")
	await(m, "disconnected", func(s status) bool { return server.Open.Load() == 0 && len(s.Downloads) == 0 })
	m.Remount()
	h.Equal(t, "status", fmt.Sprint(statusOf(m)), "{[] []}")
	wantAbsent(m, "f")
}

func TestAZipIsListedAndMappedWhileItDownloads(t *testing.T) {
	h.NeedTools(t, "unzip")
	var archive bytes.Buffer
	zipper := zip.NewWriter(&archive)
	for i := range 12 {
		entry, err := zipper.CreateHeader(&zip.FileHeader{Name: fmt.Sprint("entry", i)})
		h.Check(t, err)
		_, err = entry.Write(h.Random(fmt.Sprint(i), h.MiB))
		h.Check(t, err)
	}
	h.Check(t, zipper.Close())
	m := h.Start(t)
	server := onefile.Start(t, onefile.File{Content: archive.Bytes(), HoldFrom: 2 * h.MiB, HoldTo: 11 * h.MiB})
	m.Larder("get", server.URL+"/a.zip", m.Dir, "--no-wait").Want(t, 0)
	m.Run(m.Command("unzip", "-l", m.Path("partial/a.zip"))).Want(t, 0, "entry11")

	file := h.Open(t, m.Path("partial/a.zip"), os.O_RDONLY)
	mapped, err := unix.Mmap(int(file.Fd()), 0, 4096, unix.PROT_READ, unix.MAP_SHARED)
	h.Check(t, err)
	h.Check(t, unix.Madvise(mapped, unix.MADV_POPULATE_READ))
	h.Equal(t, "the mapped start", bytes.HasPrefix(archive.Bytes(), mapped), true)
	h.Check(t, unix.Munmap(mapped))
	h.Check(t, file.Close())
}

func TestTheProgressBarShowsOnATerminalOnly(t *testing.T) {
	h.NeedTools(t, "script")
	m := h.Start(t)
	m.Env = []string{"TERM=xterm"}
	for name, file := range map[string]onefile.File{"1.0 MiB / 2.0 MiB": {}, "1.0 MiB / ?": {NoLength: true}} {
		file.Content = h.Random("f", 2*h.MiB)
		server := onefile.Start(t, heldFrom(file, h.MiB))
		wait := m.Background(m.Command("script", "-qefc", "stty cols 120 rows 24; larder get "+server.URL+" mnt/f", "screen"))
		h.Eventually(t, func() error {
			if screen, _ := os.ReadFile(m.Home + "/screen"); !bytes.Contains(screen, []byte(name)) {
				return fmt.Errorf("the screen shows %q", screen)
			}
			return nil
		})
		server.Set(file)
		wait().Want(t, 0, "downloading", "Downloaded")
		h.Equal(t, "output", m.Larder("get", server.URL, m.Path("f")).Output, "Downloaded "+m.Path("f")+"\n")
	}
}

func TestAnotherUserCannotDownloadIntoTheMount(t *testing.T) {
	h.NeedRoot(t)
	m := h.Start(t, "--allow-other")
	m.AsNobody(m.Binary, "get", onefile.Start(t, onefile.File{}).URL, m.Path("f")).Want(t, 1, "permission denied")
	wantAbsent(m, "f", "partial/f")
}

// Some machines keep /dev/fuse for root, so the test has a usual one in a mount namespace of its own.
func TestAnOrdinaryUserDownloads(t *testing.T) {
	h.NeedRoot(t)
	h.NeedTools(t, "unshare", "setpriv", "fusermount3")
	s, content := h.NewSandbox(t), h.Random("f", 3*h.MiB)
	s.Env = []string{"URL=" + onefile.Start(t, onefile.File{Content: content}).URL}
	h.Check(t, os.Chown(s.Home, h.Nobody, h.Nobody))
	const asRoot = `mkdir dev; mount -t tmpfs tmpfs dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse
		exec setpriv --reuid 65534 --regid 65534 --clear-groups sh -ec "$0"`
	const asUser = `larder mount mnt; trap 'larder unmount mnt' EXIT
		mkdir -m 555 mnt/locked; larder get "$URL/f" mnt/locked || true
		umask 027; larder get "$URL/f" mnt/new/
		stat -c '%a %u' mnt/new mnt/new/f; sha256sum mnt/new/f`
	s.Run(s.Command("unshare", "--mount", "--propagation", "private", "sh", "-ec", asRoot, asUser)).
		Want(t, 0, "you may not write in locked", "750 65534\n640 65534\n"+sumOf(content))
}
