package textfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"strings"
	"testing"
	"testing/iotest"
)

func TestReaderReadsEverySavedForm(t *testing.T) {
	for name, data := range savedForms {
		if got, err := io.ReadAll(NewReader(iotest.OneByteReader(bytes.NewReader(data)))); string(got) != sample || err != nil {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
}

// The period is odd, so that the ends of buffers fall inside pairs and inside CRLF.
func TestReaderJoinsWhatItsBuffersSplit(t *testing.T) {
	saved := strings.Repeat("a🥫\r\n", 100_000)
	for name, data := range map[string][]byte{"UTF-8": []byte(saved), "UTF-16": toUTF16(saved, binary.LittleEndian)} {
		if got, err := io.ReadAll(NewReader(bytes.NewReader(data))); string(got) != strings.Repeat("a🥫\n", 100_000) || err != nil {
			t.Errorf("%s: got %d other bytes, %v", name, len(got), err)
		}
	}
}

func TestReaderRefusesCutUTF16(t *testing.T) {
	data := savedForms["UTF-16LE"]
	if _, err := io.ReadAll(NewReader(bytes.NewReader(data[:len(data)-1]))); !errors.Is(err, ErrBrokenUTF16) {
		t.Errorf("got %v", err)
	}
}
