package textfile

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"io"
)

// ErrBrokenUTF16 ends a text that starts as UTF-16 and does not go on so.
var ErrBrokenUTF16 = errors.New("the UTF-16 text is cut off or damaged; save the file as UTF-8")

// NewReader is Decode for a stream. It passes invalid UTF-8 on, for the caller to report with its place.
func NewReader(r io.Reader) io.Reader { return &reader{in: bufio.NewReaderSize(r, 64<<10)} }

type reader struct {
	in      *bufio.Reader
	started bool
	order   binary.ByteOrder // nil for UTF-8
	afterCR bool
	ready   []byte
	err     error
}

func (r *reader) Read(p []byte) (int, error) {
	for len(r.ready) == 0 {
		if r.err != nil {
			return 0, r.err
		}
		r.fill()
	}
	n := copy(p, r.ready)
	r.ready = r.ready[n:]
	return n, nil
}

func (r *reader) fill() {
	var text []byte
	text, r.err = r.in.Peek(r.in.Size())
	if !r.started && len(text) >= 2 {
		switch start := string(text[:2]); {
		case start == "\xff\xfe" || text[0] != 0 && text[1] == 0:
			r.order = binary.LittleEndian
		case start == "\xfe\xff" || text[0] == 0 && text[1] != 0:
			r.order = binary.BigEndian
		}
	}
	if r.order != nil && r.err == nil && r.order.Uint16(text[len(text)-2:])&0xfc00 == 0xd800 {
		text = text[:len(text)-2] // the other half of this pair comes next time
	}
	_, _ = r.in.Discard(len(text)) // they are buffered
	if r.order != nil {
		var ok bool
		if text, ok = fromUTF16(text, r.order); !ok {
			if r.err == nil || errors.Is(r.err, io.EOF) {
				r.err = ErrBrokenUTF16
			}
			return
		}
	}
	if !r.started {
		text, r.started = bytes.TrimPrefix(text, []byte("\ufeff")), true
	}
	if r.afterCR {
		text = bytes.TrimPrefix(text, []byte("\n"))
	}
	if r.afterCR = bytes.HasSuffix(text, []byte("\r")); bytes.IndexByte(text, '\r') >= 0 {
		text = plainLineEnds(text)
	}
	r.ready = text
}

func plainLineEnds(text []byte) []byte {
	return bytes.ReplaceAll(bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n")), []byte("\r"), []byte("\n"))
}
