package index

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/larderfs/larder/cache/internal/codec"
	"github.com/larderfs/larder/cache/internal/disk/disktest"
	"github.com/larderfs/larder/cache/internal/space"
	"github.com/larderfs/larder/crypto"
)

func must(t testing.TB, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func testOptions(t testing.TB, dir string, key *crypto.MasterKey) Options {
	plan, folder := space.NewPlan(space.MinLimit), disktest.New(t, dir)
	return Options{
		Folder: folder, Key: key, Tables: []Table{{Prefix: 'k', KeySize: 5}},
		Plan: plan, Ledger: space.NewLedger(plan), Ballast: space.NewBallast(folder, 1),
		SyncData: func() error { return nil }, CheckData: func([]Change) error { return nil },
	}
}

func testKey(n int) string { return fmt.Sprintf("k%04d", n) }

// scanInSteps resumes after every third record.
func scanInSteps(tx *Tx) (map[string]string, error) {
	found := map[string]string{}
	for from, before := "", -1; len(found) > before; {
		before = len(found)
		err := tx.Scan("k", from, func(key string, value []byte) bool {
			found[key], from = string(value), After(key)
			return len(found) < before+3
		})
		if err != nil {
			return nil, err
		}
	}
	return found, nil
}

func TestRecordsMatchAMap(t *testing.T) {
	dir, key, random := disktest.TempDir(t), crypto.NewMasterKey(), rand.New(rand.NewPCG(1, 1))
	must(t, Create(testOptions(t, dir, key)))
	ix, _, err := Open(testOptions(t, dir, key))
	must(t, err)
	const fullPiece = pieceSize - crypto.BoxOverhead
	sizes := []int{0, 1, 50, fullPiece - 1, fullPiece, fullPiece + 1, fullPiece + pieceSize, 30_000}
	want, errRefused := map[string]string{}, errors.New("refused")
	for step := range 400 {
		changes := map[string][]byte{}
		for range random.IntN(8) {
			var value []byte
			if random.IntN(3) > 0 {
				value = bytes.Repeat([]byte{byte(step)}, sizes[random.IntN(len(sizes))])
			}
			changes[testKey(random.IntN(100))] = value
		}
		outcome := []error{nil, nil, nil, errRefused}[random.IntN(4)]
		err := ix.Update(space.Growth, func(tx *Tx) error {
			for key, value := range changes {
				if tx.Put(key, []byte("first"), Scattered); value == nil {
					tx.Delete(key)
				} else {
					tx.Put(key, value, Scattered)
				}
			}
			return outcome
		})
		if !errors.Is(err, outcome) {
			t.Fatal(err)
		}
		for key, value := range changes {
			if err == nil && value == nil {
				delete(want, key)
			} else if err == nil {
				want[key] = string(value)
			}
		}
		switch random.IntN(20) {
		case 0, 1:
			must(t, ix.Fold())
		case 2:
			_, err := ix.Shrink(1000)
			must(t, err)
		case 3:
			must(t, ix.Abandon())
			ix, _, err = Open(testOptions(t, dir, key))
			must(t, err)
		}
		must(t, ix.View(func(tx *Tx) error {
			got, err := scanInSteps(tx)
			probe := testKey(random.IntN(100))
			value, getErr := tx.Get(probe)
			if wanted, there := want[probe]; !maps.Equal(got, want) || string(value) != wanted || there != (value != nil) {
				t.Errorf("step %d: it holds %v, want %v", step, slices.Sorted(maps.Keys(got)), slices.Sorted(maps.Keys(want)))
			}
			return errors.Join(err, getErr)
		}))
	}
	must(t, ix.Close())
}

func FuzzChanges(f *testing.F) {
	f.Add(Change{"kept", []byte("value"), Appended}.AppendTo(Change{"deleted", nil, SameSize}.AppendTo(nil)))
	f.Add(Change{"empty", []byte{}, Scattered}.AppendTo(nil))
	f.Add([]byte{0, 0xff, 0xff, 0xff, 0xff, 0x0f})
	f.Fuzz(func(t *testing.T, payload []byte) {
		changes, err := DecodeChanges(payload)
		if err != nil {
			return
		}
		var encoded []byte
		for _, c := range changes {
			encoded = c.AppendTo(encoded)
		}
		if again, err := DecodeChanges(encoded); err != nil || !reflect.DeepEqual(again, changes) {
			t.Errorf("%v comes back as %v, with error %v", changes, again, err)
		}
	})
}

// Whatever becomes of the file, it is refused as damaged or holds every record.
func FuzzFile(f *testing.F) {
	dir, key, want := f.TempDir(), crypto.NewMasterKey(), map[string]string{}
	must(f, Create(testOptions(f, dir, key)))
	ix, _, err := Open(testOptions(f, dir, key))
	must(f, err, ix.Update(space.Growth, func(tx *Tx) error {
		for i := range 200 {
			want[testKey(i)] = fmt.Sprint("value ", i)
			tx.Put(testKey(i), []byte(want[testKey(i)]), Scattered)
		}
		return nil
	}), ix.Close())
	whole, err := os.ReadFile(filepath.Join(dir, FileName))
	must(f, err)
	for page := 0; page < len(whole); page += pageSize {
		for _, field := range []int{0, 8, 10, 12, 16, 24} {
			f.Add(uint32(page+field), []byte{byte(page/pageSize) + 1})
		}
	}
	for at := 0; at+2*bucketHeaderSize < len(whole); at++ {
		if page := whole[at:]; at%pageSize == 0 && native.Uint16(page[8:]) == branchPage { // its own child
			f.Add(uint32(at+pageHeaderSize+8), page[:8])
		} else if bytes.HasPrefix(page, append(make([]byte, bucketHeaderSize+8), leafPage, 0, 1, 0)) { // inline, and no leaf
			f.Add(uint32(at+bucketHeaderSize+8), []byte{branchPage, 0, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0})
		}
	}
	f.Fuzz(func(t *testing.T, offset uint32, junk []byte) {
		dir, content := disktest.TempDir(t), slices.Clone(whole)
		if copy(content[int(offset)%len(content):], junk) >= pageSize {
			t.Skip("it could replace both first pages")
		}
		must(t, os.WriteFile(filepath.Join(dir, FileName), content, 0o600))
		ix, _, err := Open(testOptions(t, dir, key))
		if errors.Is(err, codec.ErrDamaged) {
			salvage(t, testOptions(t, dir, key), want)
			return
		}
		must(t, err)
		must(t, ix.Update(space.Growth, func(tx *Tx) error {
			tx.Put(testKey(0), []byte(want[testKey(0)]), SameSize)
			return nil
		}), ix.Fold(), ix.View(func(tx *Tx) error {
			got, err := scanInSteps(tx)
			if !maps.Equal(got, want) {
				t.Errorf("it holds %d records of %d", len(got), len(want))
			}
			return err
		}), ix.Close())
	})
}

// salvage checks that whatever a damaged file still gives is right.
func salvage(t *testing.T, o Options, want map[string]string) {
	o.ReadOnly, o.Salvage = true, true
	ix, _, err := Open(o)
	if errors.Is(err, codec.ErrDamaged) {
		return
	}
	must(t, err)
	must(t, ix.View(func(tx *Tx) error {
		for key, value := range want {
			if got, _ := tx.Get(key); got != nil && string(got) != value {
				t.Errorf("%s is salvaged as %q", key, got)
			}
		}
		return nil
	}), ix.Close())
}

func TestAnUnknownTableIsRefused(t *testing.T) {
	for _, where := range []string{"journal", "file"} {
		t.Run(where, func(t *testing.T) {
			known := testOptions(t, disktest.TempDir(t), crypto.NewMasterKey())
			later := known
			later.Tables = append([]Table{{Prefix: 'z', KeySize: 1}}, known.Tables...)
			must(t, Create(map[string]Options{"journal": known, "file": later}[where]))
			if where == "journal" {
				ix, _, err := Open(known)
				must(t, err)
				must(t, ix.Update(space.Growth, func(tx *Tx) error {
					tx.Put("z", nil, Scattered)
					return nil
				}), ix.Abandon())
			}
			if _, _, err := Open(known); !errors.Is(err, codec.ErrDamaged) || !strings.Contains(err.Error(), "table") {
				t.Fatalf("got error %v, want one about a table", err)
			}
		})
	}
}
