package journal

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/larderfs/larder/cache/internal/disk/disktest"
	"github.com/larderfs/larder/crypto"
)

var testKey = crypto.NewMasterKey()

func must(t testing.TB, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

// reopen replays a folder, refusing the record "torn" unless it is durable.
func reopen(t testing.TB, dir string) (j *Journal, found Recovery, records []string) {
	t.Helper()
	j, found, err := Open(disktest.New(t, dir), testKey, 0, func(payload []byte, durable bool) error {
		if string(payload) == "torn" && !durable {
			return ErrTorn
		}
		records = append(records, string(payload))
		return nil
	})
	must(t, err)
	if found.Damage == nil {
		must(t, j.Repair(found))
	}
	return j, found, records
}

func TestADroppedTailNeverComesBack(t *testing.T) {
	dir := t.TempDir()
	j, _, _ := reopen(t, dir)
	must(t, j.Append([]byte("a")), j.Append([]byte("torn")))
	j.Rotate()
	must(t, j.Append([]byte("after the torn one")), j.Close())
	j, found, records := reopen(t, dir)
	if !found.Cut || !slices.Equal(records, []string{"a"}) {
		t.Fatalf("replayed %q, with %+v", records, found)
	}
	must(t, j.Append([]byte("b")), j.Sync(func() error { return nil }, false), j.Close())
	j, found, records = reopen(t, dir)
	if found.Cut || found.Damage != nil || !slices.Equal(records, []string{"a", "b"}) {
		t.Errorf("replayed %q, with %+v", records, found)
	}
	must(t, j.Close())
}

// Whatever becomes of the files, a replay gives a prefix, and all of it unless it says so.
func FuzzReplay(f *testing.F) {
	want := []string{"one", "two", "three"}
	f.Add(false, uint16(0), []byte{}, false)
	f.Add(false, uint16(17), []byte{0xff, 0xff}, false)
	f.Add(false, uint16(70), []byte{}, true)
	f.Add(true, uint16(5), []byte("junk"), true)
	f.Fuzz(func(t *testing.T, inMark bool, offset uint16, junk []byte, cutOff bool) {
		dir := t.TempDir()
		j, _, _ := reopen(t, dir)
		for _, record := range want {
			must(t, j.Append([]byte(record)))
		}
		must(t, j.Sync(func() error { return nil }, true), j.Close())
		name := map[bool]string{false: segmentName(0), true: MarkName}[inMark]
		file, err := os.OpenFile(filepath.Join(dir, name), os.O_WRONLY, 0)
		must(t, err)
		if _, err = file.WriteAt(junk, int64(offset)); cutOff {
			must(t, file.Truncate(int64(offset)+int64(len(junk))))
		}
		must(t, err, file.Close())
		j, found, got := reopen(t, dir)
		if !slices.Equal(got, want[:len(got)]) || (len(got) < len(want) && found.Damage == nil) {
			t.Errorf("replayed %q, with %+v", got, found)
		}
		must(t, j.Close())
	})
}
