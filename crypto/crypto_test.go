package crypto

import (
	"bytes"
	"errors"
	"testing"
)

var cheap = Cost{Passes: 1, Lanes: 1, MemoryKiB: 8}

func TestAWrappedKeyOpensOnlyWithItsSecret(t *testing.T) {
	key := NewMasterKey()
	wrapped := key.Wrap([]byte("secret"), cheap)
	if got, err := Unwrap([]byte("secret"), wrapped); err != nil || *got != *key {
		t.Fatalf("the right secret gave error %v, or another key", err)
	}
	if _, err := Unwrap([]byte("secreT"), wrapped); !errors.Is(err, ErrWrongSecret) {
		t.Errorf("a wrong secret gave %v", err)
	}
	if bytes.Equal(wrapped, key.Wrap([]byte("secret"), cheap)) || bytes.Contains(wrapped, key.secret[:]) {
		t.Error("wrapping repeats itself, or shows the key")
	}
}

func TestSealsBindKeyAndPlace(t *testing.T) {
	key, plain, here := NewMasterKey(), []byte("plain text"), []byte("here")
	box, frames := key.Box("a", nil), key.FrameCipher([]byte("pack"))
	inBox, inFrame := box.Seal(nil, plain, here), frames.Seal(nil, plain, 7, here)
	opens := func(got []byte, err error) bool {
		if err != nil && !errors.Is(err, errBroken) || err == nil && !bytes.Equal(got, plain) {
			t.Errorf("opening gave %q and %v", got, err)
		}
		return err == nil
	}
	if !opens(box.Open(nil, inBox, here)) || !opens(frames.Open(nil, inFrame, 7, here)) {
		t.Fatal("what was sealed does not open")
	}
	for what, opened := range map[string]bool{
		"another place":   opens(box.Open(nil, inBox, []byte("there"))),
		"another purpose": opens(key.Box("b", nil).Open(nil, inBox, here)),
		"another salt":    opens(key.Box("a", []byte("salt")).Open(nil, inBox, here)),
		"another key":     opens(NewMasterKey().Box("a", nil).Open(nil, inBox, here)),
		"a stub":          opens(box.Open(nil, inBox[:10], here)),
		"another offset":  opens(frames.Open(nil, inFrame, 8, here)),
		"another chunk":   opens(frames.Open(nil, inFrame, 7, []byte("there"))),
		"another pack":    opens(key.FrameCipher([]byte("other")).Open(nil, inFrame, 7, here)),
	} {
		if opened {
			t.Errorf("it opens with %s", what)
		}
	}
	if bytes.Equal(inBox, box.Seal(nil, plain, here)) {
		t.Error("a box repeats its nonce")
	}
}

func TestHashesDependOnKeyPurposeAndData(t *testing.T) {
	key, data := NewMasterKey(), bytes.Repeat([]byte("x"), 100_000)
	hasher := key.Hasher("a")
	sum := hasher.Sum(data)
	if sum == hasher.Sum(data[1:]) || sum == key.Hasher("b").Sum(data) || sum == NewMasterKey().Hasher("a").Sum(data) {
		t.Error("different inputs give one hash")
	}
	if sum != hasher.Sum(data) || sum != key.Hasher("a").Sum(data) {
		t.Error("one input gives different hashes")
	}
}

func FuzzUnwrap(f *testing.F) {
	key := NewMasterKey()
	f.Add(key.Wrap([]byte("secret"), cheap))
	f.Add(bytes.Repeat([]byte{0xff}, wrappedSize))
	f.Add(make([]byte, wrappedSize))
	f.Fuzz(func(t *testing.T, wrapped []byte) {
		if len(wrapped) > 3 && wrapped[2] == 0 {
			wrapped[3] = 0 // keeps the cost low
		}
		if _, err := Unwrap([]byte("another secret"), wrapped); err == nil {
			t.Error("it opens without its secret")
		}
	})
}
