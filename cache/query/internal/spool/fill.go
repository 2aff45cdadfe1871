package spool

import (
	"io"
	"iter"
)

// Content yields pieces, each valid until the next. An error ends it.
type Content = iter.Seq2[[]byte, error]

// Terms says how [Pool.Fill] may use the cache.
type Terms struct {
	// Key is for [Spool.Keep].
	Key string
	// MayEvict allows evicting for content that is known to fit. Learning that can take a second pass over it.
	MayEvict bool
	// Enough, if set, is asked after each piece whether to stop holding.
	Enough func() bool
}

// Held is all of some content, or its start and the means to read the rest once. It must be closed.
type Held struct {
	*Spool
	// Whole says that the spool holds it all.
	Whole bool

	next    func() ([]byte, error, bool)
	stop    func()
	offset  int64
	pending []byte
}

// Fill holds as much of the content as the terms allow.
func (p *Pool) Fill(content Content, terms Terms) (*Held, error) {
	if terms.Enough == nil {
		terms.Enough = func() bool { return false }
	}
	h := p.begin(content, terms.Key, false)
	err := h.fill(terms)
	if err == nil && !h.Whole && terms.MayEvict && !terms.Enough() && h.spare() > 0 {
		var fits bool
		if fits, err = h.endsWithin(h.spare(), terms); err == nil {
			h.Close()
			if h = p.begin(content, terms.Key, fits); fits {
				err = h.fill(terms)
			}
		}
	}
	if err != nil {
		h.Close()
		return nil, err
	}
	return h, nil
}

func (p *Pool) begin(content Content, key string, evicts bool) *Held {
	h := &Held{Spool: p.New(key, evicts)}
	h.next, h.stop = iter.Pull2(content)
	return h
}

func (h *Held) fill(terms Terms) error {
	for {
		piece, err, more := h.next()
		if err != nil || !more {
			h.Whole = err == nil
			return err
		}
		if !h.Add(piece) || terms.Enough() {
			return nil
		}
	}
}

func (h *Held) endsWithin(bytes int64, terms Terms) (bool, error) {
	for bytes >= 0 && !terms.Enough() {
		piece, err, more := h.next()
		if err != nil || !more {
			return err == nil, err
		}
		bytes -= int64(len(piece))
	}
	return false, nil
}

// Read reads all the content, once, and frees the spool as soon as it has passed that.
func (h *Held) Read(dst []byte) (n int, err error) {
	if h.offset < h.size {
		n, err = h.ReadAt(dst[:min(int64(len(dst)), h.size-h.offset)], h.offset)
		if h.offset += int64(n); h.offset == h.size {
			h.Discard()
		}
		return n, err
	}
	for len(h.pending) == 0 {
		var more bool
		if h.pending, err, more = h.next(); err != nil {
			h.next = func() ([]byte, error, bool) { return nil, err, true } // never a clean end after this
			return 0, err
		} else if !more {
			return 0, io.EOF
		}
	}
	n = copy(dst, h.pending)
	h.pending = h.pending[n:]
	return n, nil
}

// Close must not run beside a read.
func (h *Held) Close() {
	h.stop()
	h.Discard()
}
