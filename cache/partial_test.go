package cache

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"io"
	"io/fs"
	"strings"
	"sync"
	"testing"
)

func reserve(t *testing.T, s *Store, name string, size int64) *PartialObject {
	t.Helper()
	p, err := s.Reserve(name, size)
	must(t, err)
	return p
}

func errOf[T any](_ T, err error) error { return err }

func wantPartials(t *testing.T, s *Store, want string) {
	t.Helper()
	if got, err := s.Partials(); err != nil || fmt.Sprint(got) != want {
		t.Errorf("the partials are %v, with error %v; want %s", got, err, want)
	}
}

func TestAPartialIsWrittenAtWill(t *testing.T) {
	s := open(t, t.TempDir(), testOptions)
	p := reserve(t, s, "a/b", 10)
	must(t, errOf(p.Append([]byte("ab"))), errOf(p.Seek(-5, io.SeekEnd)), errOf(p.Write([]byte("fg"))), errOf(p.Append([]byte("h"))))
	wantErr(t, errOf(p.Seek(-1, io.SeekStart)), fs.ErrInvalid)
	wantErr(t, errOf(p.WriteAt([]byte("x"), -1)), fs.ErrInvalid)
	wantErr(t, errOf(s.Get("a/b")), fs.ErrNotExist)
	wantErr(t, errOf(s.Reserve("a/b", 10)), ErrBusy)
	wantErr(t, errOf(s.Resume("a/b")), ErrBusy)
	wantPartials(t, s, "[{a/b 5 10}]")

	r, err := s.OpenPartial("a/b")
	must(t, err, errOf(p.Seek(0, io.SeekStart)))
	for _, reader := range []io.Reader{r, p} {
		if got, err := io.ReadAll(reader); err != nil || string(got) != "ab\x00\x00\x00fgh\x00\x00" {
			t.Errorf("read %q, with error %v", got, err)
		}
	}
	must(t, r.Close(), errOf(p.WriteAt([]byte("cde"), 2)), p.Truncate(8), p.Finish(), p.Abandon())
	wantContent(t, s, "a/b", "abcdefgh")
	wantErr(t, errOf(p.Append([]byte("x"))), fs.ErrClosed)
	wantErr(t, p.Finish(), fs.ErrClosed)
	wantPartials(t, s, "[]")
}

func TestReservingAWholeObjectMakesItPartial(t *testing.T) {
	s := open(t, t.TempDir(), testOptions)
	must(t, s.Put("a/b", strings.NewReader("abc")))
	wantErr(t, errOf(s.Reserve("a/b", 17<<20)), ErrFull)
	wantContent(t, s, "a/b", "abc")

	p := reserve(t, s, "a/b", 5)
	wantErr(t, errOf(s.Get("a/b")), fs.ErrNotExist)
	must(t, errOf(p.Append([]byte("de"))), p.Finish())
	wantContent(t, s, "a/b", "abcde")

	must(t, reserve(t, s, "a/b", 0).Abandon())
	wantErr(t, errOf(s.Get("a/b")), fs.ErrNotExist)
	wantPartials(t, s, "[]")
}

func TestBadReservationsLeaveNothing(t *testing.T) {
	s := open(t, t.TempDir(), testOptions)
	must(t, s.Put("folder/f", strings.NewReader("f")))
	wantErr(t, errOf(s.Reserve("a/b", -1)), fs.ErrInvalid)
	wantErr(t, errOf(s.Reserve("../b", 1)), fs.ErrInvalid)
	wantErr(t, errOf(s.Reserve("partial/b", 1)), fs.ErrPermission)
	wantErr(t, errOf(s.Reserve("a/b", 1<<60)), ErrFull)
	wantErr(t, errOf(s.Resume("a/b")), fs.ErrNotExist)
	for _, name := range []string{"folder", "folder/f/below"} {
		if errOf(s.Reserve(name, 1)) == nil {
			t.Errorf("%s was reserved", name)
		}
	}
	wantContent(t, s, "folder/f", "f")
	wantPartials(t, s, "[]")
}

func TestAnUnfinishedObjectIsTakenUpAgain(t *testing.T) {
	const part = 1 << 20
	dir, content := t.TempDir(), make([]byte, 4*part)
	_, _ = rand.Read(content)
	s := open(t, dir, testOptions)
	must(t, errOf(reserve(t, s, "f", 4*part).WriteAt(content[part:2*part], part)), s.Close())

	s = open(t, dir, testOptions)
	wantErr(t, errOf(s.Reserve("f", 1)), fs.ErrExist)
	p, err := s.Resume("f")
	must(t, err)
	gaps, err := p.Missing()
	if must(t, err); fmt.Sprint(gaps) != fmt.Sprint([]Range{{Start: 0, End: part}, {Start: 2 * part, End: 4 * part}}) {
		t.Fatalf("missing are %v", gaps)
	}
	var writers sync.WaitGroup
	for _, gap := range gaps {
		writers.Go(func() {
			if _, err := io.Copy(io.NewOffsetWriter(p, gap.Start), bytes.NewReader(content[gap.Start:gap.End])); err != nil {
				t.Error(err)
			}
		})
	}
	writers.Wait()
	must(t, p.Finish())
	wantContent(t, s, "f", string(content))
}
