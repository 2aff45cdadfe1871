package rows

import (
	"bytes"
	"io"
	"slices"

	"go.mongodb.org/mongo-driver/v2/bson"

	"github.com/larderfs/larder/cache/query/internal/spool"
)

const (
	// ownMemory is what a sort may take even from an empty pool.
	ownMemory = 2 << 20
	// rowOverhead is a [Row] in a slice that grows, and the rounding of its allocation.
	rowOverhead = 128
)

// Sorter sorts within a pool's memory. What does not fit there goes to a spool, in sorted runs.
// With no room for that either, it passes over its input again for each part of the order.
type Sorter struct {
	Pool *spool.Pool
	// MayEvict lets the runs take room from other items.
	MayEvict bool
}

// Sort is stable, and stops after keep documents unless that is 0. Each pass over in must give the same.
func (s Sorter) Sort(in Documents, key func(dst []byte, doc bson.Raw) ([]byte, error), keep int64) Documents {
	return func(yield func(bson.Raw, error) bool) {
		var after *Row
		for given, more := int64(0), true; more; {
			p := &pass{pool: s.Pool, runs: s.Pool.New("", s.MayEvict), after: after}
			if keep > 0 {
				p.keep = keep - given
			}
			more = p.run(in, key, func(doc bson.Raw, err error) bool {
				given++
				return yield(doc, err) && given != keep
			})
			after = p.last
		}
	}
}

// pass sorts the rows that follow after, up to and with last, which it lowers until they fit.
type pass struct {
	pool        *spool.Pool
	after, last *Row
	keep        int64

	rows   []Row
	memory int64

	runs    *spool.Spool
	runEnds []int64
	// mergeMemory is what reading all runs side by side will take.
	mergeMemory int64
	noRoom      bool
}

// run says whether another pass must follow.
func (p *pass) run(in Documents, key func([]byte, bson.Raw) ([]byte, error), yield func(bson.Raw, error) bool) bool {
	defer p.runs.Discard()
	defer p.cutTo(0)
	var row Row
	for doc, err := range in {
		if err == nil {
			row.Key, err = key(row.Key[:0], doc)
		}
		if err != nil {
			yield(nil, err)
			return false
		}
		row.Position, row.Document = row.Position+1, doc
		p.add(row)
	}
	for row, err := range p.sorted() {
		if err == nil && p.isBeyond(row) {
			break
		}
		if !yield(row.Document, err) || err != nil {
			return false
		}
	}
	return p.last != nil
}

func (p *pass) isBeyond(row Row) bool { return p.last != nil && compare(row, *p.last) > 0 }

func memoryOf(row Row) int64 { return int64(len(row.Key) + len(row.Document) + rowOverhead) }

func (p *pass) allows(memory int64) bool { return memory <= ownMemory || p.pool.Allows(memory) }

func (p *pass) add(row Row) {
	if p.isBeyond(row) || (p.after != nil && compare(row, *p.after) <= 0) {
		return
	}
	both := slices.Concat(row.Key, row.Document)
	p.rows = append(p.rows, Row{both[:len(row.Key)], row.Position, both[len(row.Key):]})
	p.memory += memoryOf(row)
	p.pool.Take(memoryOf(row))
	count, full := int64(len(p.rows)), !p.allows(p.memory)
	switch {
	case p.keep > 0 && count/2 >= p.keep && (full || count >= 1024):
		p.narrowTo(int(p.keep))
	case !full || count < 2:
	case p.noRoom:
		p.narrowTo(len(p.rows) * 3 / 4)
	default:
		p.spill()
	}
}

func (p *pass) narrowTo(count int) {
	slices.SortFunc(p.rows, compare)
	p.last = &Row{Key: bytes.Clone(p.rows[count-1].Key), Position: p.rows[count-1].Position}
	p.cutTo(count)
}

func (p *pass) cutTo(count int) {
	var freed int64
	for _, row := range p.rows[count:] {
		freed += memoryOf(row)
	}
	p.rows, p.memory = slices.Delete(p.rows, count, len(p.rows)), p.memory-freed
	p.pool.Take(-freed)
}

// spill moves the rows to a run, from the least on, for as long as there is room.
func (p *pass) spill() {
	slices.SortFunc(p.rows, compare)
	var encoded []byte
	var largest int
	moved := 0
	for ; moved < len(p.rows) && !p.noRoom; moved++ {
		encoded = Append(encoded[:0], p.rows[moved])
		largest, p.noRoom = max(largest, len(encoded)), !p.runs.Add(encoded)
	}
	slices.Reverse(p.rows)
	p.cutTo(len(p.rows) - moved)
	p.runEnds = append(p.runEnds, p.runs.Size())
	p.mergeMemory += int64(readAhead + largest)
	p.noRoom = p.noRoom || !p.allows(p.mergeMemory)
}

func (p *pass) sorted() Rows {
	slices.SortFunc(p.rows, compare)
	return func(yield func(Row, error) bool) {
		var inputs []io.Reader
		var start int64
		for _, end := range p.runEnds {
			inputs, start = append(inputs, io.NewSectionReader(p.runs, start, end-start)), end
		}
		rest := p.rows
		for row, err := range Merge(inputs...) {
			for ; err == nil && len(rest) > 0 && compare(rest[0], row) < 0; rest = rest[1:] {
				if !yield(rest[0], nil) {
					return
				}
			}
			if !yield(row, err) {
				return
			}
		}
		for _, row := range rest {
			if !yield(row, nil) {
				return
			}
		}
	}
}
