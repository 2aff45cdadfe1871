// Package remotetest checks that a [remote.Store] keeps its contract.
package remotetest

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/larderfs/larder/remote"
)

// Conform runs the conformance suite. Each subtest calls open for a store of
// its own, which must be empty.
func Conform(t *testing.T, open func(t *testing.T) remote.Store) {
	for _, test := range []struct {
		name string
		run  func(*testing.T, remote.Store)
	}{
		{"RoundTrip", roundTrip},
		{"Absent", absent},
		{"Ranges", ranges},
		{"PutReplaces", putReplaces},
		{"CreateHasOneWinner", createHasOneWinner},
		{"ObjectsAppearWhole", objectsAppearWhole},
		{"Delete", deletion},
		{"List", listing},
		{"BadNames", badNames},
		{"Cancelled", cancelled},
	} {
		t.Run(test.name, func(t *testing.T) {
			store := open(t)
			wantList(t, store, "", "")
			must(t, store.Create(t.Context(), firstKey, []byte("key")))
			must(t, store.Create(t.Context(), remote.Marker, []byte("marker")))
			test.run(t, store)
		})
	}
}

const firstKey = remote.KeysFolder + "/1"

func roundTrip(t *testing.T, store remote.Store) {
	for _, size := range []int{0, 1, 128 << 10, 3<<20 + 1} {
		name, data := fmt.Sprintf("packs/size-%d.bin", size), noise(size)
		buffer := bytes.Clone(data)
		must(t, store.Put(t.Context(), name, buffer))
		clear(buffer)
		wantObject(t, store, name, data)
	}
}

func absent(t *testing.T, store remote.Store) {
	for _, name := range []string{"none", "keys/none", "none/none"} {
		_, err := store.Get(t.Context(), name)
		wantError(t, "Get "+name, err, remote.ErrNotFound)
		for _, size := range []int{0, 1} {
			_, err = store.ReadAt(t.Context(), name, make([]byte, size), 0)
			wantError(t, "ReadAt "+name, err, remote.ErrNotFound)
		}
	}
}

func ranges(t *testing.T, store remote.Store) {
	const size = 300_000
	for name, data := range map[string][]byte{"packs/full": noise(size), "packs/empty": nil} {
		must(t, store.Put(t.Context(), name, data))
		for _, r := range []struct{ offset, length int }{
			{0, 0}, {0, 1}, {0, size}, {0, size + 1}, {7, 200_000}, {size - 1, 1}, {size - 5, 10}, {size, 1}, {2 * size, 10},
		} {
			want := data[min(r.offset, len(data)):min(r.offset+r.length, len(data))]
			dst := make([]byte, r.length)
			n, err := store.ReadAt(t.Context(), name, dst, int64(r.offset))
			if err != nil || !bytes.Equal(dst[:n], want) {
				t.Errorf("ReadAt %s %+v = %d, %v; want the %d bytes stored there", name, r, n, err, len(want))
			}
		}
	}
	if _, err := store.ReadAt(t.Context(), "packs/full", make([]byte, 1), -1); err == nil {
		t.Error("ReadAt took a negative offset")
	}
}

func putReplaces(t *testing.T, store remote.Store) {
	must(t, store.Create(t.Context(), "commits/1", []byte("long and old")))
	must(t, store.Put(t.Context(), "commits/1", nil))
	wantError(t, "Create over an emptied object", store.Create(t.Context(), "commits/1", []byte("new")), remote.ErrExists)
	wantObject(t, store, "commits/1", nil)
}

func createHasOneWinner(t *testing.T, store remote.Store) {
	results := make([]error, 8)
	var racers sync.WaitGroup
	for i := range results {
		racers.Go(func() { results[i] = store.Create(t.Context(), "commits/1", []byte{byte(i)}) })
	}
	racers.Wait()
	winner := slices.Index(results, nil)
	if winner < 0 {
		t.Fatalf("no Create won: %v", results)
	}
	for _, err := range slices.Delete(results, winner, winner+1) {
		wantError(t, "a second Create", err, remote.ErrExists)
	}
	wantObject(t, store, "commits/1", []byte{byte(winner)})
}

func objectsAppearWhole(t *testing.T, store remote.Store) {
	versions := [][]byte{noise(400_000), noise(300_000)}
	must(t, store.Put(t.Context(), "packs/a", versions[1]))
	var writer sync.WaitGroup
	defer writer.Wait()
	writer.Go(func() {
		for i := range 6 {
			if err := store.Put(t.Context(), "packs/a", versions[i%2]); err != nil {
				t.Error(err)
			}
		}
	})
	for range 20 {
		got, err := store.Get(t.Context(), "packs/a")
		must(t, err)
		if !bytes.Equal(got, versions[0]) && !bytes.Equal(got, versions[1]) {
			t.Fatalf("Get gave %d bytes that are neither version", len(got))
		}
	}
}

func deletion(t *testing.T, store remote.Store) {
	must(t, store.Delete(t.Context(), "packs/a"))
	must(t, store.Put(t.Context(), "packs/a", []byte("old")))
	must(t, store.Delete(t.Context(), "packs/a"))
	must(t, store.Delete(t.Context(), "packs/a"))
	_, err := store.Get(t.Context(), "packs/a")
	wantError(t, "Get after Delete", err, remote.ErrNotFound)
	wantList(t, store, "packs", "")
	must(t, store.Create(t.Context(), "packs/a", []byte("new")))
}

func listing(t *testing.T, store remote.Store) {
	for _, name := range []string{"a/2", "a/10", "a/1", "a.b", "ab/1"} {
		must(t, store.Put(t.Context(), name, []byte(name)))
	}
	inA := []remote.Object{{Name: "a/1", Size: 3}, {Name: "a/10", Size: 4}, {Name: "a/2", Size: 3}}
	wantList(t, store, "a", "", inA...)
	wantList(t, store, "a", "a/1", inA[1:]...)
	wantList(t, store, "a", "a/11", inA[2:]...)
	wantList(t, store, "a", "a/2")
	wantList(t, store, "none", "")
	top := []remote.Object{{Name: "a.b", Size: 3}, {Name: "a/"}, {Name: "ab/"}, {Name: "keys/"}, {Name: remote.Marker, Size: 6}}
	wantList(t, store, "", "", top...)
	wantList(t, store, "", "a/", top[2:]...)
}

func badNames(t *testing.T, store remote.Store) {
	for _, name := range []string{"", ".", "..", "../a", "a/..", "/a", "a/", "a/b/c", "A", "a b"} {
		if err := store.Put(t.Context(), name, nil); err == nil {
			t.Errorf("Put took the name %q", name)
		}
		if _, err := store.Get(t.Context(), name); err == nil || errors.Is(err, remote.ErrNotFound) {
			t.Errorf("Get %q: %v; want a refusal", name, err)
		}
	}
	if _, err := store.List(t.Context(), "..", ""); err == nil {
		t.Error(`List took the folder ".."`)
	}
}

func cancelled(t *testing.T, store remote.Store) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	_, err := store.Get(ctx, "packs/a")
	wantError(t, "Get", err, context.Canceled)
	wantError(t, "Put", store.Put(ctx, "packs/a", nil), context.Canceled)
	wantList(t, store, "packs", "")
}

func noise(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.Read(data) // never fails
	return data
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, call string, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Errorf("%s: %v; want: %v", call, got, want)
	}
}

func wantObject(t *testing.T, store remote.Store, name string, want []byte) {
	t.Helper()
	if got, err := store.Get(t.Context(), name); err != nil || !bytes.Equal(got, want) {
		t.Errorf("Get %s = %d bytes, %v; want the %d stored", name, len(got), err, len(want))
	}
}

func wantList(t *testing.T, store remote.Store, folder, after string, want ...remote.Object) {
	t.Helper()
	// A listing tells when each object was stored, and no time for a folder.
	same := func(a, b remote.Object) bool {
		return a.Name == b.Name && a.Size == b.Size && a.Stored.IsZero() == strings.HasSuffix(a.Name, "/")
	}
	if got, err := store.List(t.Context(), folder, after); err != nil || !slices.EqualFunc(got, want, same) {
		t.Fatalf("List(%q, %q) = %v, %v; want %v", folder, after, got, err, want)
	}
}
