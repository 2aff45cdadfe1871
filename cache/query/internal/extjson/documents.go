package extjson

import (
	"errors"
	"fmt"
	"io"
	"iter"
	"slices"

	"go.mongodb.org/mongo-driver/v2/bson"

	"github.com/larderfs/larder/internal/textfile"
)

const (
	maxDocument     = 16 << 20 // as BSON: MongoDB's own limit
	maxDocumentText = 64 << 20
	firstWindow     = 128 << 10
)

// Documents reads an export: documents one after another, or in an array. A document is valid
// until the next is read. An error is the last item, and is an *Error unless it is r's own.
func Documents(r io.Reader) iter.Seq2[bson.Raw, error] {
	return func(yield func(bson.Raw, error) bool) {
		e := export{in: textfile.NewReader(r), window: make([]byte, 0, firstWindow)}
		for {
			doc, err := e.next()
			if doc == nil && err == nil || !yield(doc, err) || err != nil {
				return
			}
		}
	}
}

// An export parses a window of the text. A step that runs into the window's end is done again with more.
type export struct {
	in     io.Reader
	window []byte
	origin place // of the window
	done   int   // bytes of the window that are behind us
	ended  bool
	layout layout
	parser parser
}

// A layout is what the text so far says about the next token.
type layout struct{ inArray, afterDocument bool }

func (e *export) next() (bson.Raw, error) {
	for p := &e.parser; ; {
		*p = parser{text: e.window, at: e.done, out: p.out[:0], scratch: p.scratch}
		after, finished := e.layout.step(p)
		switch {
		case p.starved && !e.ended:
			if err := e.refill(); err != nil {
				return nil, err
			}
		case p.cause != "":
			return nil, e.origin.after(e.window[:p.faultAt]).error(p.cause)
		case finished:
			return nil, nil
		default:
			if e.layout, e.done = after, p.at; len(p.out) > 0 {
				return p.out, nil
			}
		}
	}
}

// step reads one document, or one sign between documents.
func (l layout) step(p *parser) (after layout, finished bool) {
	switch p.skipSpace(); {
	case p.at == len(p.text) && !l.inArray:
		return l, true
	case !l.inArray && p.take('['):
		return layout{inArray: true}, false
	case l.inArray && p.take(']'):
		return layout{afterDocument: true}, false
	case l.afterDocument && (p.take(',') || !l.inArray && p.take(';')):
		return layout{inArray: l.inArray}, false
	case l.inArray && l.afterDocument:
		p.unexpected("',' or ']'")
	case p.peek(0) != '{':
		p.unexpected("a document")
	}
	start := p.at
	if p.value() != bson.TypeEmbeddedDocument {
		p.fail(start, "expected a document, found a single value")
	} else if len(p.out) > maxDocument {
		p.fail(start, "this document is larger than %d MiB", maxDocument>>20)
	}
	return layout{l.inArray, true}, false
}

func (e *export) refill() error {
	e.origin = e.origin.after(e.window[:e.done])
	e.window, e.done = e.window[:copy(e.window, e.window[e.done:])], 0
	kept := len(e.window)
	if kept >= maxDocumentText {
		return e.origin.error(fmt.Sprintf("the next document is longer than %d MiB of text", maxDocumentText>>20))
	}
	e.window = slices.Grow(e.window, min(kept, maxDocumentText-kept))
	for limit := min(cap(e.window), maxDocumentText); len(e.window) < limit && !e.ended; {
		n, err := e.in.Read(e.window[len(e.window):limit])
		e.window = e.window[:len(e.window)+n]
		switch {
		case errors.Is(err, io.EOF):
			e.ended = true
		case errors.Is(err, textfile.ErrBrokenUTF16):
			return &Error{Cause: err.Error()}
		case err != nil:
			return err
		}
	}
	return nil
}
