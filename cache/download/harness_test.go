package download

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"path"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/larderfs/larder/cache/tree"
)

// A wait that a test expects to run out is this much shorter than in real life.
const brisk = 20 * time.Millisecond

// fixture is a manager on a real tree.
type fixture struct {
	*Manager
	t *testing.T
}

func newFixture(t *testing.T, o tree.Options) *fixture {
	t.Helper()
	o.Secret = []byte("secret")
	store, err := tree.Open(t.TempDir(), o)
	must(t, err)
	f := &fixture{New(store, Options{}), t}
	t.Cleanup(func() {
		f.Close()
		must(t, store.Close())
	})
	return f
}

// restart stops all downloads, and takes them up again with a new manager.
func (f *fixture) restart(patience time.Duration) {
	f.Close()
	f.Manager = New(f.tree, Options{patience: patience})
	f.Resume()
}

func must(t testing.TB, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func wantErr(t testing.TB, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Errorf("got error %v, want %v", err, want)
	}
}

func wantText(t testing.TB, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got error %v, want one with %q", err, text)
	}
}

func noise(seed byte, length int) []byte {
	data := make([]byte, length)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

func sumOf(content []byte) string { return fmt.Sprintf("%x", sha256.Sum256(content)) }

func (f *fixture) context() context.Context {
	ctx, cancel := context.WithTimeout(f.t.Context(), 90*time.Second)
	f.t.Cleanup(cancel)
	return ctx
}

func (f *fixture) eventually(what string, holds func() bool) {
	f.t.Helper()
	for ctx := f.context(); !holds(); time.Sleep(2 * time.Millisecond) {
		if ctx.Err() != nil {
			f.t.Fatalf("never %s: %+v", what, f.List())
		}
	}
}

func (f *fixture) start(r Request) *Download {
	f.t.Helper()
	d, err := f.Start(f.context(), r)
	must(f.t, err)
	return d
}

func (f *fixture) get(r Request) error {
	d, err := f.Start(f.context(), r)
	if err != nil {
		return err
	}
	return d.Wait(f.context())
}

func (f *fixture) awaitDone(d *Download, bytes int64) {
	f.t.Helper()
	f.eventually(fmt.Sprint(bytes, " bytes done"), func() bool { return d.Status().Done == bytes })
}

func (f *fixture) stat(name string) (tree.Attr, error) {
	attr, err := f.tree.Stat(tree.Root)
	for part := range strings.SplitSeq(name, "/") {
		if err == nil && part != "." {
			attr, err = f.tree.Lookup(attr.Ino, part)
		}
	}
	return attr, err
}

func (f *fixture) attr(name string) tree.Attr {
	f.t.Helper()
	attr, err := f.stat(name)
	must(f.t, err)
	return attr
}

func (f *fixture) make(name string, spec tree.Spec) {
	f.t.Helper()
	_, err := f.tree.Make(f.context(), f.attr(path.Dir(name)).Ino, path.Base(name), spec)
	must(f.t, err)
}

func (f *fixture) open(name string) *tree.File {
	f.t.Helper()
	file, err := f.tree.Open(f.attr(name).Ino)
	must(f.t, err)
	f.t.Cleanup(file.Release)
	return file
}

func (f *fixture) want(name string, content []byte) {
	f.t.Helper()
	got, err := io.ReadAll(io.NewSectionReader(f.open(name), 0, 1<<40))
	if must(f.t, err); !bytes.Equal(got, content) {
		f.t.Errorf("%s holds the wrong %d bytes, want %d others", name, len(got), len(content))
	}
}

// wantNoTrace checks that nothing has these names, and that partial/ is empty.
func (f *fixture) wantNoTrace(names ...string) {
	f.t.Helper()
	for _, name := range names {
		_, err := f.stat(name)
		wantErr(f.t, err, syscall.ENOENT)
	}
	must(f.t, f.tree.List(tree.Partial).Read(0, false, func(e tree.Entry) bool {
		f.t.Errorf("partial/%s is left", e.Name)
		return true
	}))
	if left := f.List(); len(left) > 0 {
		f.t.Errorf("downloads are left: %v", left)
	}
}
