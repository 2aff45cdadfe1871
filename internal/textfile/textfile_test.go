package textfile

import (
	"bytes"
	"encoding/binary"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf16"
	"unicode/utf8"
)

func toUTF16(text string, order binary.AppendByteOrder) (data []byte) {
	for _, unit := range utf16.Encode([]rune(text)) {
		data = order.AppendUint16(data, unit)
	}
	return data
}

const sample = "a = \"é🥫\"\nb = 2\n"

var savedForms = map[string][]byte{
	"plain":              []byte(sample),
	"marked":             []byte("\ufeff" + sample),
	"CRLF":               []byte(strings.ReplaceAll(sample, "\n", "\r\n")),
	"CR":                 []byte(strings.ReplaceAll(sample, "\n", "\r")),
	"UTF-16LE":           toUTF16("\ufeff"+sample, binary.LittleEndian),
	"UTF-16BE":           toUTF16("\ufeff"+sample, binary.BigEndian),
	"UTF-16LE, unmarked": toUTF16(sample, binary.LittleEndian),
	"UTF-16BE, unmarked": toUTF16(sample, binary.BigEndian),
}

func TestDecodeReadsEverySavedForm(t *testing.T) {
	for name, data := range savedForms {
		if got, err := Decode(data); string(got) != sample || err != nil {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
}

func TestDecodeDoesNotGuessACodePage(t *testing.T) {
	if _, err := Decode([]byte("a = 1\nb = \"caf\xe9\"\n")); err == nil || !strings.Contains(err.Error(), "line 2") {
		t.Errorf("got %v, want an error about line 2", err)
	}
}

// A binary key may start like a mark by chance.
func TestUnmarkLeavesWhatIsNotUTF16(t *testing.T) {
	for _, key := range []string{"\xff\xfeodd", "\xff\xfe\x00\xd8a\x00", "\x00\x01\x02"} {
		if got := Unmark([]byte(key)); string(got) != key {
			t.Errorf("%q became %q", key, got)
		}
	}
}

func TestReadKeepsToItsLimit(t *testing.T) {
	path := filepath.Join(t.TempDir(), "f")
	if err := os.WriteFile(path, []byte("12345"), 0o600); err != nil {
		t.Fatal(err)
	}
	if got, err := Read(path, 5); string(got) != "12345" || err != nil {
		t.Errorf("at the limit: got %q, %v", got, err)
	}
	if _, err := Read(path, 4); err == nil {
		t.Error("a file over the limit was read")
	}
}

func FuzzDecode(f *testing.F) {
	for _, data := range savedForms {
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if text, err := Decode(data); err == nil && (!utf8.Valid(text) || bytes.ContainsAny(text, "\r\x00")) {
			t.Errorf("%q is not clean text", text)
		}
	})
}
