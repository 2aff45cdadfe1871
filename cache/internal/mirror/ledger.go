package mirror

import (
	"bufio"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"io"
	"math"

	"github.com/larderfs/larder/cache/internal/inner"
)

// A record of the index is: the id's hash 16 | modified: whole 8, part 8 | the line's hash 8 | the line's length 4.
const recordSize = 44

const (
	readSize = 256 << 10
	// tableBytesPerItem is what an id takes in a map, which has room to grow.
	tableBytesPerItem = 64
	minTableItems     = 1 << 10
)

type idSum [16]byte

func sumOfID(id string) idSum {
	sum := sha256.Sum256([]byte(id))
	return idSum(sum[:])
}

// entry is a line of the ledger.
type entry struct {
	id       idSum
	modified instant
	sum      uint64
	size     int

	// number counts through both parts, and offset within its own.
	number int
	offset int64
}

func (e entry) appendTo(b []byte) []byte {
	b = binary.BigEndian.AppendUint64(append(b, e.id[:]...), uint64(e.modified.whole))
	b = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(b, e.modified.part), e.sum)
	return binary.BigEndian.AppendUint32(b, uint32(e.size))
}

func (e *entry) decode(b []byte) {
	e.id, e.modified = idSum(b), instant{int64(binary.BigEndian.Uint64(b[16:])), binary.BigEndian.Uint64(b[24:])}
	e.sum, e.size = binary.BigEndian.Uint64(b[32:]), int(binary.BigEndian.Uint32(b[40:]))
}

// part is lines, and a record for each.
type part struct {
	lines, index io.ReaderAt
	count        int
}

// spool is a part that is being written.
type spool struct {
	lines, index *inner.ItemWriter
	count        int
	record       []byte
}

func (s *spool) add(e entry, line []byte) error {
	if _, err := s.lines.Write(line); err != nil {
		return err
	}
	s.record, s.count = e.appendTo(s.record[:0]), s.count+1
	_, err := s.index.Write(s.record)
	return err
}

func (s *spool) Close() error {
	s.lines.Discard()
	s.index.Discard()
	return nil
}

// ledger is the lines of the copy, then those fetched since, some of them dropped. All lie on the shelf.
type ledger struct {
	mirror  *Mirror
	held    *part
	fetched *spool
	closers []io.Closer
	line    []byte

	dropped []uint64 // a bit a line
	lines   int
	// distinct is how many lines at the start have no id twice.
	distinct int
	live     int
	digest   uint64
}

func (m *Mirror) newLedger() *ledger {
	l := &ledger{mirror: m}
	l.fetched = l.newSpool()
	return l
}

func (l *ledger) newSpool() *spool {
	m := l.mirror
	s := &spool{lines: m.Shelf.Create(m.Key), index: m.Shelf.Create(m.indexKey())}
	l.closers = append(l.closers, s)
	return s
}

func (l *ledger) close() {
	for _, closer := range l.closers {
		_ = closer.Close() // what matters was committed
	}
}

func (l *ledger) startFrom(lines, index *inner.ItemReader, state State) {
	l.held = &part{lines, index, state.Items}
	l.lines, l.distinct, l.live, l.digest = state.Items, state.Items, state.Items, state.Digest
	l.dropped = make([]uint64, (l.lines+63)/64)
}

func (l *ledger) parts() []part {
	fetched := part{l.fetched.lines, l.fetched.index, l.fetched.count}
	if l.held == nil {
		return []part{fetched}
	}
	return []part{*l.held, fetched}
}

func (l *ledger) add(item string, id idSum, modified instant) error {
	l.line = append(append(l.line[:0], item...), '\n')
	sum := sha256.Sum256(l.line)
	e := entry{id: id, modified: modified, sum: binary.BigEndian.Uint64(sum[:]), size: len(l.line)}
	if l.lines%64 == 0 {
		l.dropped = append(l.dropped, 0)
	}
	l.lines, l.live, l.digest = l.lines+1, l.live+1, l.digest+e.sum
	return l.fetched.add(e, l.line)
}

func (l *ledger) drop(e entry) {
	l.dropped[e.number/64] |= 1 << (e.number % 64)
	l.live, l.digest = l.live-1, l.digest-e.sum
}

// each visits the lines that are not dropped, in order.
func (l *ledger) each(visit func(entry) error) error { return l.between(0, l.lines, visit) }

// between is each for some line numbers. Offsets are right only from the start of a part.
func (l *ledger) between(from, to int, visit func(entry) error) error {
	first := 0
	buffer := make([]byte, min(to-from, readSize/recordSize)*recordSize)
	for _, p := range l.parts() {
		e := entry{number: max(from, first)}
		for end := min(to, first+p.count); e.number < end; {
			records := buffer[:min(len(buffer), (end-e.number)*recordSize)]
			if n, err := p.index.ReadAt(records, int64(e.number-first)*recordSize); n < len(records) {
				return err
			}
			for ; len(records) > 0; records, e.number, e.offset = records[recordSize:], e.number+1, e.offset+int64(e.size) {
				if e.decode(records); l.dropped[e.number/64]&(1<<(e.number%64)) == 0 {
					if err := visit(e); err != nil {
						return err
					}
				}
			}
		}
		first += p.count
	}
	return nil
}

func (l *ledger) linesOf(e entry) io.ReaderAt {
	if l.held != nil && e.number < l.held.count {
		return l.held.lines
	}
	return l.fetched.lines
}

func (l *ledger) read(e entry) (string, error) {
	line := make([]byte, e.size)
	if n, err := l.linesOf(e).ReadAt(line, e.offset); n < len(line) {
		return "", err
	}
	return string(line), nil
}

// dropCopies keeps the last line of each id. It takes the new lines as many at a time as memory allows.
func (l *ledger) dropCopies() error {
	step := max(int(l.mirror.Memory/tableBytesPerItem), minTableItems)
	for l.mirror.ID != "" && l.distinct < l.lines {
		end := min(l.distinct+step, l.lines)
		latest := make(map[idSum]int, end-l.distinct)
		// Most ids are not in the map, and this tells so sooner.
		sieve := make([]byte, 4*(end-l.distinct))
		slot := func(id idSum) *byte { return &sieve[binary.BigEndian.Uint64(id[:])%uint64(len(sieve))] }
		err := l.between(l.distinct, end, func(e entry) error {
			latest[e.id], *slot(e.id) = e.number, 1
			return nil
		})
		if err != nil {
			return err
		}
		err = l.between(0, end, func(e entry) error {
			if *slot(e.id) != 0 && latest[e.id] > e.number {
				l.drop(e)
			}
			return nil
		})
		if err != nil {
			return err
		}
		l.distinct = end
	}
	return nil
}

// compact returns the lines that are not dropped, ready to be committed.
func (l *ledger) compact(ctx context.Context) (*spool, error) {
	if l.held == nil && l.live == l.lines {
		return l.fetched, nil
	}
	kept := l.newSpool()
	var from io.ReaderAt
	var in *bufio.Reader
	var offset int64
	return kept, l.each(func(e entry) error {
		if lines := l.linesOf(e); lines != from {
			from, in, offset = lines, bufio.NewReaderSize(io.NewSectionReader(lines, 0, math.MaxInt64), readSize), 0
		}
		if _, err := in.Discard(int(e.offset - offset)); err != nil {
			return err
		}
		if offset = e.offset + int64(e.size); cap(l.line) < e.size {
			l.line = make([]byte, e.size)
		}
		if _, err := io.ReadFull(in, l.line[:e.size]); err != nil {
			return err
		}
		if err := kept.add(e, l.line[:e.size]); err != nil {
			return err
		}
		return ctx.Err()
	})
}
