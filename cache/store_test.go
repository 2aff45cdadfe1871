package cache

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/fstest"
	"testing/iotest"

	"github.com/larderfs/larder/cache/tree"
)

var testOptions = Options{Secret: []byte("secret"), MaxSize: 16 << 20}

func must(t testing.TB, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func open(t testing.TB, dir string, o Options) *Store {
	t.Helper()
	s, err := Open(dir, o)
	must(t, err)
	t.Cleanup(func() {
		if err := s.Close(); !errors.Is(err, ErrClosed) {
			must(t, err)
		}
	})
	return s
}

func wantErr(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Errorf("got error %v, want %v", err, want)
	}
}

func wantContent(t *testing.T, s *Store, name, want string) {
	t.Helper()
	if got, err := s.Get(name); err != nil || string(got) != want {
		t.Errorf("%s holds %.20q, with error %v; want %.20q", name, got, err, want)
	}
}

func TestItIsAnFS(t *testing.T) {
	s := open(t, t.TempDir(), testOptions)
	names := []string{"top", "empty", "a/b/c.txt", "a/b/d", "a/partial/x", "snow ☃"}
	for _, name := range names {
		must(t, s.Put(name, strings.NewReader(strings.Repeat(strings.TrimPrefix(name, "empty"), 500))))
	}
	link := func(name, target string) {
		_, err := s.tree.Make(t.Context(), tree.Root, name, tree.Spec{Mode: syscall.S_IFLNK | 0o777, Target: target})
		must(t, err)
	}
	link("link", "a/../a/b/d")
	must(t, fstest.TestFS(s.FS(), append(names, "link")...))

	link("loop", "loop")
	link("out", "../top")
	for name, want := range map[string]error{"loop": syscall.ELOOP, "out": fs.ErrNotExist, "partial": fs.ErrNotExist} {
		_, err := s.Get(name)
		wantErr(t, err, want)
	}
}

func TestObjectsSurviveReopeningWithTheRightSecret(t *testing.T) {
	dir, content := t.TempDir(), make([]byte, 3<<20)
	_, _ = rand.Read(content)
	s := open(t, dir, testOptions)
	must(t, s.Put("a/large", bytes.NewReader(content)))
	unfinished, err := s.Create("unfinished")
	must(t, err)
	_, err = unfinished.Write(content[:100])
	must(t, err)
	_, err = Open(dir, testOptions)
	wantErr(t, err, ErrLocked)
	must(t, s.Close())
	wantErr(t, unfinished.Close(), ErrClosed)

	_, err = Open(dir, Options{Secret: []byte("other")})
	wantErr(t, err, ErrWrongSecret)
	s = open(t, dir, testOptions)
	wantContent(t, s, "a/large", string(content))
	if state, err := s.State("unfinished"); state != Absent || err != nil {
		t.Errorf("an unfinished object is %v, with error %v", state, err)
	}
}

func TestAFailedPutLeavesTheOldObject(t *testing.T) {
	s := open(t, t.TempDir(), testOptions)
	must(t, s.Put("name", strings.NewReader("old")))
	broken := errors.New("the source broke")
	wantErr(t, s.Put("name", io.MultiReader(strings.NewReader("new"), iotest.ErrReader(broken))), broken)
	wantErr(t, s.Put("name", rand.Reader), ErrFull)
	wantContent(t, s, "name", "old")
	must(t, s.Put("other", io.LimitReader(rand.Reader, 10<<20))) // what failed holds no room
}

func TestAReaderKeepsItsVersion(t *testing.T) {
	s := open(t, t.TempDir(), testOptions)
	must(t, s.Put("name", strings.NewReader("old")))
	r, err := s.Open("name")
	must(t, err, s.Put("name", strings.NewReader("newer")), s.tree.Reclaim())
	must(t, iotest.TestReader(r, []byte("old")), r.Close())
	wantContent(t, s, "name", "newer")
}

func TestBadNamesAreRefused(t *testing.T) {
	s := open(t, t.TempDir(), testOptions)
	must(t, s.Put("folder/file", strings.NewReader("x")))
	for name, want := range map[string]error{
		"": fs.ErrInvalid, ".": fs.ErrInvalid, "/a": fs.ErrInvalid, "a/../b": fs.ErrInvalid, "a\x00": fs.ErrInvalid,
		"pages/a": fs.ErrPermission, strings.Repeat("n", 256): syscall.ENAMETOOLONG,
		"folder": syscall.EISDIR, "folder/file/below": syscall.ENOTDIR,
	} {
		wantErr(t, s.Put(name, strings.NewReader("y")), want)
	}
	wantErr(t, s.Delete("missing"), fs.ErrNotExist)
	must(t, s.Delete("folder/file"), s.Put("folder", strings.NewReader("its folder went with it")))
}

func TestConcurrentUseOfAPureCache(t *testing.T) {
	options := testOptions
	options.Evict = true
	s := open(t, t.TempDir(), options)
	var users sync.WaitGroup
	for user := range 4 {
		users.Go(func() {
			content := make([]byte, 200<<10)
			for i := range 100 {
				_, _ = rand.Read(content)
				name := fmt.Sprintf("shared/%d/%d-%d", i%3, user, i)
				err := s.Put(name, bytes.NewReader(content))
				got, getErr := s.Get(name)
				if err != nil || (!bytes.Equal(got, content) && !errors.Is(getErr, fs.ErrNotExist)) {
					t.Errorf("%s: put gave %v, get %v or wrong bytes", name, err, getErr)
				}
				if i%4 == 0 {
					if err := s.Delete(name); err != nil {
						wantErr(t, err, fs.ErrNotExist)
					}
				}
			}
		})
	}
	users.Wait()
	if s.tree.Status().Evictions == 0 {
		t.Error("nothing was evicted")
	}
}

func TestARemoteBringsObjectsBack(t *testing.T) {
	options := testOptions
	options.Remote = t.TempDir()
	first := open(t, t.TempDir(), options)
	must(t, first.Put("a/b", strings.NewReader("content")), first.Send(t.Context()))
	fresh := open(t, t.TempDir(), options)
	before, err := fresh.State("a/b")
	wantContent(t, fresh, "a/b", "content")
	if after, afterErr := fresh.State("a/b"); before != Absent || after != Cached || errors.Join(err, afterErr) != nil {
		t.Errorf("it is %v before it is read and %v after, with errors %v and %v", before, after, err, afterErr)
	}
}
