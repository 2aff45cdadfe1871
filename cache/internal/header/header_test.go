package header

import (
	"bytes"
	"testing"
)

func FuzzDecode(f *testing.F) {
	f.Add(Encode(Format, []byte("wrapped")))
	f.Add(Encode(Format+1, nil))
	f.Add([]byte(magic))
	f.Fuzz(func(t *testing.T, data []byte) {
		if wrapped, err := decode(data); err == nil && !bytes.Equal(Encode(Format, wrapped), data) {
			t.Errorf("%x is accepted, and is not what Encode gives", data)
		}
	})
}
