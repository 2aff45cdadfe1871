package header

import (
	"bytes"
	"testing"
)

func FuzzDecode(f *testing.F) {
	f.Add((&Header{[]byte("wrapped"), []byte("sealed")}).encode())
	f.Add(Frame(Format+1, nil))
	f.Add([]byte(magic))
	f.Fuzz(func(t *testing.T, data []byte) {
		if h, err := decode(data); err == nil && !bytes.Equal(h.encode(), data) {
			t.Errorf("%x is accepted, and is not what encode gives", data)
		}
	})
}
