package archive

import (
	"bytes"
	"errors"
	"reflect"
	"slices"
	"testing"

	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/crypto"
	"github.com/larderfs/larder/remote"
)

func FuzzCommit(f *testing.F) {
	seed := &Commit{1, Token{2}, Token{3}, 4, 5, 6, 7, true,
		[]pack.Sent{{ID: pack.ID{6}, Tag: pack.Tag{7}, Size: 8}}, []pack.ID{{9}}, []byte("notes"), []Token{{5}}, []byte("records"), []Token{}}
	if got, err := decodeCommit(1, seed.encode()); err != nil || !reflect.DeepEqual(got, seed) {
		f.Errorf("%+v comes back as %+v, with error %v", seed, got, err)
	}
	f.Add(seed.encode())
	f.Add(seed.encode()[:50])
	f.Fuzz(func(t *testing.T, data []byte) {
		if c, err := decodeCommit(1, data); err == nil {
			if again, err := decodeCommit(1, c.encode()); err != nil || !reflect.DeepEqual(again, c) {
				t.Errorf("%+v comes back as %+v, with error %v", c, again, err)
			}
		}
	})
}

func TestALongListOfPacksGoesInParts(t *testing.T) {
	store, err := remote.Open(t.TempDir(), remote.Options{})
	if err != nil {
		t.Fatal(err)
	}
	a, c := New(store, crypto.NewMasterKey()), &Commit{Number: 1, Packs: make([]pack.Sent, packsPerPart+1)}
	for i := range c.Packs {
		c.Packs[i].Size = int64(i)
	}
	if err := errors.Join(a.Claim(t.Context(), []byte("key")), a.PutCheckpoint(t.Context(), c)); err != nil {
		t.Fatal(err)
	}
	got, err := a.Checkpoint(t.Context(), 0)
	if err != nil || len(got.packParts) != 2 || !slices.Equal(got.Packs, c.Packs) {
		t.Errorf("the list does not come back from two parts, with error %v", err)
	}
}

// An object opens only unchanged, and under its own name.
func FuzzObject(f *testing.F) {
	a := New(nil, crypto.NewMasterKey())
	sealed := a.seal("commits/1", []byte("plain"))
	f.Add("commits/1", sealed)
	f.Add("commits/2", sealed)
	f.Add("commits/1", sealed[:10])
	f.Fuzz(func(t *testing.T, name string, data []byte) {
		plain, err := a.open(name, data)
		if genuine := name == "commits/1" && bytes.Equal(data, sealed); genuine != (err == nil) || (genuine && string(plain) != "plain") {
			t.Errorf("opening gave %q and %v", plain, err)
		}
	})
}
