package origins

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	h "github.com/larderfs/larder/test/internal/harness"
)

func TestAMissingNameThatCouldBeAFolderDoesNotOpen(t *testing.T) {
	t.Parallel()
	s := startSite(t)
	s.put("a/b/README", []byte("text"))
	s.put("secret", nil)
	s.serveWith(func(w http.ResponseWriter, r *http.Request, content []byte) {
		if len(content) == 0 {
			w.WriteHeader(http.StatusForbidden)
			return
		}
		serveWell(w, r, content)
	})
	m := mountRelease(t, s.url, "0s")
	wantReadError(m, "notes", syscall.ENOENT)
	wantReadError(m, "a/b/notes", syscall.ENOENT)
	wantReadError(m, "secret", syscall.EACCES)
	h.Check(t, h.Open(t, at(m, "a"), os.O_RDONLY|syscall.O_DIRECTORY).Close()) // as on the way down with openat

	h.WantContent(t, at(m, "a/b/README"), []byte("text"))
	m.Remount()
	wantReadError(m, "a", syscall.EISDIR)
	wantReadError(m, "a/b", syscall.EISDIR)
}

func TestAFolderThatIsNamedLikeAFileCanBeDeclared(t *testing.T) {
	t.Parallel()
	s := startSite(t)
	s.put("lib/three.js/build/three.js", []byte("text"))
	m := mountRelease(t, s.url, "1h")
	wantReadError(m, "lib/three.js/build/three.js", syscall.ENOENT)

	configure(m, s.url, "1h", `folders = "other.txt, th*.js"`)
	m.Remount()
	h.WantContent(t, at(m, "lib/three.js/build/three.js"), []byte("text"))
	_, err := os.Stat(at(m, "lib/two.js"))
	h.WantError(t, "another name", err, syscall.ENOENT)
}

func TestALoginPageNeverTakesAFilesPlace(t *testing.T) {
	t.Parallel()
	login := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(w, "<html>Please log in</html>") // the client may be gone
	}))
	t.Cleanup(login.Close)
	s, content := startSite(t), h.Random("a", 4*h.MiB)
	s.put("pinned.bin", content)
	s.put("begun.bin", content)
	m := mountRelease(t, s.url, "0s")
	m.Larder("pin", at(m, "pinned.bin")).Want(t, 0)
	readAt(t, at(m, "begun.bin"), 0, 1)

	s.serveWith(func(w http.ResponseWriter, r *http.Request, _ []byte) {
		http.Redirect(w, r, login.URL, http.StatusFound)
	})
	h.WantContent(t, at(m, "pinned.bin"), content)
	wantReadError(m, "begun.bin", syscall.EIO)
	if cause := m.Status().LastError; !strings.Contains(cause, "login") {
		t.Errorf("the last error is %q", cause)
	}
	s.serveWith(serveWell)
	h.WantContent(t, at(m, "begun.bin"), content)
}

func TestBytesThatNobodyAskedForAreNotPrinted(t *testing.T) {
	t.Parallel()
	const secret = "a plain sentence"
	dropped := make(chan struct{}, 16)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { // it answers HEAD as GET
		conn, _, _ := http.NewResponseController(w).Hijack()
		defer conn.Close()
		_, _ = fmt.Fprintf(conn, "HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s", len(secret), secret)
		_, _ = conn.Read(make([]byte, 1))
		dropped <- struct{}{}
	}))
	t.Cleanup(server.Close)
	m := newMount(t, server.URL, "1h")
	m.Binary = h.ReleaseBinary(t)
	command := m.Command(m.Binary, m.Args("--foreground")...) // a service's output goes to the system's journal
	wait := m.Background(command)
	h.Eventually(t, func() error { return unix.Access(m.Path(".larder"), unix.F_OK) })
	m.Adopt()
	h.Stat(t, at(m, "f.txt"))
	<-dropped
	h.Check(t, command.Process.Signal(os.Interrupt))
	if output := wait().Output; strings.Contains(output, secret) {
		t.Errorf("the daemon printed: %s", output)
	}
	m.AwaitExit()
}

func TestAnOpenStreamHoldsNoRoom(t *testing.T) {
	t.Parallel()
	s, content := startSite(t), h.Random("a", 20*h.MiB)
	s.serveWith(withoutLength)
	s.put("large.bin", content)
	m := mountRelease(t, s.url, "1h", "--max-size", "16MiB")
	file := h.Open(t, at(m, "large.bin"), os.O_RDONLY)
	defer file.Close()
	h.Check(t, m.Put("own", 8*h.MiB))
	got, err := io.ReadAll(file)
	if h.Check(t, err); !bytes.Equal(got, content) {
		t.Errorf("the stream gave %d other bytes", len(got))
	}
}
