// Package textfile reads files as people save them.
package textfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/dustin/go-humanize"
)

// Read returns a file's bytes, and refuses more than limit. Its errors do not repeat the path.
func Read(path string, limit int64) (data []byte, err error) {
	file, err := os.Open(path)
	if err == nil {
		data, err = io.ReadAll(io.LimitReader(file, limit+1))
		_ = file.Close() // it was only read
	}
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		return nil, pathErr.Err
	}
	if int64(len(data)) > limit {
		return nil, fmt.Errorf("it is larger than %s", humanize.IBytes(uint64(limit)))
	}
	return data, err
}

// Unmark returns text that starts with a byte-order mark as plain UTF-8, and anything else as it is.
func Unmark(data []byte) []byte {
	if rest, ok := bytes.CutPrefix(data, []byte("\xef\xbb\xbf")); ok {
		return rest
	}
	for mark, order := range map[string]binary.ByteOrder{"\xff\xfe": binary.LittleEndian, "\xfe\xff": binary.BigEndian} {
		if rest, ok := bytes.CutPrefix(data, []byte(mark)); ok {
			if text, ok := fromUTF16(rest, order); ok {
				return text
			}
		}
	}
	return data
}

// fromUTF16 fails rather than lose a bit.
func fromUTF16(data []byte, order binary.ByteOrder) ([]byte, bool) {
	if len(data)%2 != 0 {
		return nil, false
	}
	units := make([]uint16, len(data)/2)
	for i := range units {
		units[i] = order.Uint16(data[2*i:])
	}
	runes := utf16.Decode(units)
	return []byte(string(runes)), slices.Equal(utf16.Encode(runes), units)
}

// Decode returns UTF-8 or UTF-16 text, marked or not, as UTF-8 with \n line ends.
func Decode(data []byte) ([]byte, error) {
	text := Unmark(data)
	// Without a mark, UTF-16 shows in the zero byte of its first, ASCII, character.
	if len(text) >= 2 && (text[0] == 0) != (text[1] == 0) {
		order := binary.ByteOrder(binary.LittleEndian)
		if text[0] == 0 {
			order = binary.BigEndian
		}
		if decoded, ok := fromUTF16(text, order); ok {
			text = decoded
		}
	}
	text = plainLineEnds(Unmark(text))
	number := 0
	for line := range bytes.Lines(text) {
		if number++; !utf8.Valid(line) || bytes.IndexByte(line, 0) >= 0 {
			return nil, fmt.Errorf("line %d is neither UTF-8 nor UTF-16 text; save the file as UTF-8", number)
		}
	}
	return text, nil
}
