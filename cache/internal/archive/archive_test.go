package archive

import (
	"bytes"
	"reflect"
	"testing"

	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/crypto"
)

func FuzzCommit(f *testing.F) {
	seed := &Commit{1, Token{2}, Token{3}, 4, 5, 6, 7, true,
		[]pack.Sent{{ID: pack.ID{6}, Tag: pack.Tag{7}, Size: 8}}, []pack.ID{{9}}, []byte("notes"), []Token{{5}}, []byte("records")}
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
