package web

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zlib"
	"github.com/klauspost/compress/zstd"
)

// maxZstdWindow is HTTP's own limit, and bounds the decoder's memory.
const maxZstdWindow = 8 << 20

var errBadCompression = errors.New("the server's compressed reply is damaged")

// Encoding returns how a reply is compressed, in lower case, or "".
func Encoding(header http.Header) string {
	switch encoding := strings.ToLower(strings.Join(header.Values("Content-Encoding"), ",")); encoding {
	case "identity", "none", "binary", "utf-8", "aws-chunked": // labels that misconfigured servers put on plain bytes
		return ""
	case "x-gzip":
		return "gzip"
	default:
		return encoding
	}
}

// Decode makes a reply's body give the bytes from before the server compressed
// them. If it fails, it closes the body.
func Decode(reply *http.Response) error {
	encoding := Encoding(reply.Header)
	if encoding == "" || reply.ContentLength == 0 {
		return nil
	}
	body := &decodedBody{raw: reply.Body}
	plain, err := newDecoder(encoding, bufio.NewReader(readerFunc(body.readRaw)))
	if err != nil {
		_ = reply.Body.Close() // the reply is useless already
		if errors.Is(err, errors.ErrUnsupported) {
			return err
		}
		return body.failure(err)
	}
	body.plain = plain
	reply.Body, reply.ContentLength, reply.Uncompressed = body, -1, true
	reply.Header.Del("Content-Encoding")
	reply.Header.Del("Content-Length")
	return nil
}

func newDecoder(encoding string, r io.Reader) (io.ReadCloser, error) {
	switch encoding {
	case "gzip":
		return gzip.NewReader(r)
	case "deflate":
		return zlib.NewReader(r)
	case "zstd":
		decoder, err := zstd.NewReader(r, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxZstdWindow))
		if err != nil {
			return nil, err
		}
		return decoder.IOReadCloser(), nil
	}
	return nil, fmt.Errorf("%w: the server compressed its reply as %.20q, unasked; make it send gzip, zstd or plain bytes", errors.ErrUnsupported, encoding)
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

type decodedBody struct {
	raw, plain io.ReadCloser
	rawErr     error
}

func (b *decodedBody) readRaw(p []byte) (int, error) {
	n, err := b.raw.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		b.rawErr = err
	}
	return n, err
}

func (b *decodedBody) Read(p []byte) (int, error) {
	n, err := b.plain.Read(p)
	if err == nil || errors.Is(err, io.EOF) && b.rawErr == nil {
		return n, err
	}
	return n, b.failure(err)
}

func (b *decodedBody) failure(err error) error {
	switch {
	case b.rawErr != nil:
		return b.rawErr
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return ErrShortBody
	}
	return errBadCompression
}

// Close leaves the decoder alone: it holds only memory, and a read may still be in it.
func (b *decodedBody) Close() error { return b.raw.Close() }
