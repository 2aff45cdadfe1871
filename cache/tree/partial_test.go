package tree

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"
	"time"
)

func (s *store) mustCreate(name string) *File {
	s.t.Helper()
	f, err := s.create(name)
	must(s.t, err)
	return f
}

func (s *store) mustWrite(f *File, data []byte, offset int64) {
	s.t.Helper()
	_, err := f.WriteAt(data, offset)
	must(s.t, err)
}

func (s *store) setSize(name string, size int64, through *File) error {
	_, err := s.SetAttr(s.ino(name), Change{Size: &size, Through: through})
	return err
}

func (s *store) wantMissing(f *File, want ...Range) {
	s.t.Helper()
	got, err := f.Missing()
	if must(s.t, err); !slices.Equal(got, want) {
		s.t.Fatalf("missing are %v, want %v", got, want)
	}
}

func TestAPartialHasOneWriter(t *testing.T) {
	s := newStore(t, Options{})
	must(t, errors.Join(s.mkdir("partial/d"), s.put("other", nil)))
	f := s.mustCreate("partial/d/f")
	s.mustWrite(f, []byte("abc"), 0)
	folder := s.ino("partial/d")

	_, err := s.OpenWriter(s.ino("partial/d/f"))
	wantErr(t, err, syscall.EBUSY)
	wantErr(t, s.setSize("partial/d/f", 0, nil), syscall.EBUSY)
	wantErr(t, s.Rename(folder, "f", Root, "f", Replace), syscall.EBUSY)
	wantErr(t, s.Rename(Partial, "d", Root, "d", Replace), syscall.EBUSY)
	wantErr(t, s.Rename(Root, "other", folder, "f", Replace), syscall.EBUSY)
	wantErr(t, s.Rename(Root, "other", folder, "f", Exchange), syscall.EBUSY)
	must(t, errors.Join(s.setSize("partial/d/f", 5, f), s.Rename(folder, "f", Partial, "g", Replace)))
	s.want("partial/g", []byte("abc\x00\x00"))

	must(t, errors.Join(f.Close(), s.Rename(Partial, "g", Root, "whole", Replace)))
	first, err := s.OpenWriter(s.ino("whole"))
	must(t, err)
	second, err := s.OpenWriter(s.ino("whole"))
	must(t, err)
	wantErr(t, s.Rename(Root, "whole", Partial, "g", Replace), syscall.EBUSY)
	must(t, errors.Join(second.Close(), s.Rename(Root, "whole", Partial, "g", Replace)))
	_, err = s.OpenWriter(s.ino("partial/g"))
	wantErr(t, err, syscall.EBUSY)
	must(t, first.Close())
}

func TestAWriterDoesNotMeetItsOwnLock(t *testing.T) {
	s := newStore(t, Options{Linger: true})
	closeAsAKernelDoes := func(f *File) {
		must(t, f.Flush())
		time.AfterFunc(10*time.Millisecond, f.Release)
	}
	closeAsAKernelDoes(s.mustCreate("partial/f"))
	f, err := s.OpenWriter(s.ino("partial/f"))
	must(t, err)
	must(t, s.setSize("partial/f", 0, nil)) // O_TRUNC
	s.mustWrite(f, []byte("abc"), 0)
	wantErr(t, s.setSize("partial/f", 0, nil), syscall.EBUSY)
	closeAsAKernelDoes(f)
	must(t, s.Rename(Partial, "f", Root, "f", Replace))
	s.want("f", []byte("abc"))
}

func TestAllNamesOfAFileLieOnOneSide(t *testing.T) {
	s := newStore(t, Options{})
	must(t, errors.Join(s.put("partial/p", nil), s.mkdir("d"), s.put("d/f", nil)))
	link := func(file string, folder Ino, name string) error {
		_, err := s.Link(t.Context(), s.ino(file), folder, name, false)
		return err
	}
	wantErr(t, link("partial/p", Root, "p"), syscall.EXDEV)
	wantErr(t, link("d/f", Partial, "f"), syscall.EXDEV)
	must(t, errors.Join(link("partial/p", Partial, "q"), link("d/f", Root, "g"), link("d/f", s.ino("d"), "h")))
	wantErr(t, s.Rename(Partial, "p", Root, "p", Replace), syscall.EXDEV)
	wantErr(t, s.Rename(Root, "g", Partial, "g", Replace), syscall.EXDEV)
	wantErr(t, s.Rename(Root, "d", Partial, "d", Replace), syscall.EXDEV)
	must(t, errors.Join(s.Unlink(Root, "g"), s.Rename(Root, "d", Partial, "d", Replace)))
}

func TestTruncatingAPartialReserves(t *testing.T) {
	s := newStore(t, Options{MaxSize: 16 * mib})
	must(t, errors.Join(s.put("plain", nil), s.setSize("plain", 1<<40, nil), s.put("partial/f", nil)))
	wantErr(t, s.setSize("partial/f", 17*mib, nil), syscall.ENOSPC)
	s.want("partial/f", nil)
	must(t, s.setSize("partial/f", 6*mib, nil))
	s.crash()
	wantErr(t, s.put("filler", noise(1, 16*mib)), syscall.ENOSPC)

	f, err := s.OpenWriter(s.ino("partial/f"))
	must(t, err)
	content := noise(2, 6*mib)
	for _, block := range rand.New(rand.NewPCG(1, 2)).Perm(6 * mib / (16 * kib)) {
		s.mustWrite(f, content[block*16*kib:][:16*kib], int64(block*16*kib))
	}
	must(t, f.Close())
	s.want("partial/f", content)
}

func TestAHopelessReservationEvictsNothing(t *testing.T) {
	s := newStore(t, Options{MaxSize: 16 * mib, Evict: true})
	must(t, errors.Join(s.put("old", noise(1, 4*mib)), s.put("partial/a", noise(2, 6*mib)), s.put("partial/b", nil)))
	wantErr(t, s.setSize("partial/b", 9*mib, nil), syscall.ENOSPC)
	s.want("old", noise(1, 4*mib))
	must(t, s.setSize("partial/b", 4*mib, nil))
	if s.has("old") {
		t.Error("a reservation that can fit did not evict")
	}
}

func TestAPartialLargerThanTheCacheIsSentAhead(t *testing.T) {
	r := newFakeRemote()
	s := newSendingStore(t, r.options(8*mib))
	f, content := s.mustCreate("partial/f"), noise(1, 24*mib)
	must(t, s.setSize("partial/f", 24*mib, f))
	if f.shared.windowSize.Load() == 0 {
		t.Error("no window was reserved")
	}
	for _, slot := range rand.New(rand.NewPCG(1, 2)).Perm(24) {
		s.mustWrite(f, content[slot*mib:][:mib], int64(slot*mib))
	}
	s.wantMissing(f)
	must(t, errors.Join(f.Close(), s.Rename(Partial, "f", Root, "f", Replace)))
	s.want("f", content)
	if s.files.windows != 0 {
		t.Errorf("%d bytes of windows outlived their writer", s.files.windows)
	}
}

func TestMissingAndWrittenAreExact(t *testing.T) {
	const size = 3*mib + 100
	s := newStore(t, Options{})
	f, random := s.mustCreate("partial/f"), rand.New(rand.NewPCG(3, 4))
	must(t, f.Allocate(0, size, false))
	written := make([]byte, size)
	for step := range 200 {
		offset := random.IntN(size)
		data := bytes.Repeat([]byte{1}, min(1+random.IntN(1<<random.IntN(17)), size-offset))
		s.mustWrite(f, data, int64(offset))
		if copy(written[offset:], data); step < 190 {
			must(t, f.Flush()) // many chunks in a slot get it tidied
		}
	}
	var want []Range
	for i, b := range written {
		if last := len(want) - 1; b == 0 && last >= 0 && want[last].End == int64(i) {
			want[last].End++
		} else if b == 0 {
			want = append(want, Range{int64(i), int64(i + 1)})
		}
	}
	s.wantMissing(f, want...)
	partials, err := s.Partials(10)
	if must(t, err); !slices.Equal(partials, []PartialFile{{"f", int64(bytes.Count(written, []byte{1})), size}}) {
		t.Errorf("got %v", partials)
	}
	must(t, f.Close())
}

func TestAnArrivalIsNeverReadAsZeros(t *testing.T) {
	s := newStore(t, Options{})
	errAwaited := errors.New("awaited")
	await := func(context.Context, int64, int64) error { return errAwaited }
	a, err := s.startArrival(t.Context(), Partial, "f", Spec{Mode: 0o600}, 2*mib, []byte("note"), await)
	must(t, err)
	content, ino := noise(1, 2*mib), a.Ino()
	s.mustWrite(a.File, content[mib:], mib)
	_, err = a.ReadAt(make([]byte, 1), 0)
	wantErr(t, err, errAwaited)
	must(t, errors.Join(a.Flush(), s.put("f", []byte("old"))))
	s.crash()

	reader, err := s.Open(ino)
	must(t, err)
	_, err = reader.ReadAt(make([]byte, 2), mib-1)
	wantErr(t, err, errNotArrived)
	_, err = reader.ReadAt(make([]byte, 2), mib)
	must(t, errors.Join(err, reader.Close()))
	_, err = s.OpenWriter(ino)
	wantErr(t, err, syscall.EBUSY)
	wantErr(t, s.setSize("partial/f", 0, nil), syscall.EBUSY)
	wantErr(t, s.Rename(Partial, "f", Root, "f", Replace), syscall.EBUSY)
	if names, err := s.ListXattrs(ino); err != nil || len(names) > 0 {
		t.Errorf("listed %q, with error %v", names, err)
	}

	var found []string
	must(t, s.eachArrival(func(path string, _ Ino, note []byte) { found = append(found, path, string(note)) }))
	if !slices.Equal(found, []string{"f", "note"}) {
		t.Errorf("found %q", found)
	}
	a, err = s.resumeArrival(ino, await)
	must(t, err)
	s.wantMissing(a.File, Range{0, mib})
	s.mustWrite(a.File, content[:mib], 0)
	_, err = a.Complete(Root, "f", 0o644)
	must(t, err)
	s.crash()
	s.want("f", content)
	f, err := s.OpenWriter(ino)
	must(t, errors.Join(err, f.Close()))
}

func TestAnArrivalLearnsOfItsRemoval(t *testing.T) {
	s := newStore(t, Options{MaxSize: 16 * mib})
	_, err := s.startArrival(t.Context(), Partial, "f", Spec{}, 17*mib, nil, nil)
	if wantErr(t, err, syscall.ENOSPC); s.has("partial/f") {
		t.Error("a refused arrival has a name")
	}
	a, err := s.startArrival(t.Context(), Partial, "f", Spec{}, mib, nil, nil)
	must(t, err)
	defer a.Release()
	must(t, s.Unlink(Partial, "f"))
	select {
	case <-a.Removed():
	default:
		t.Error("it was not told")
	}
	_, err = a.Complete(Root, "f", 0o644)
	wantErr(t, err, syscall.ENOENT)
}
