// Package spool holds content whose size is not known in advance: in memory, then
// encrypted on a shelf. It evicts nothing for content that turns out too large.
package spool

import (
	"io"
	"sync/atomic"

	"github.com/larderfs/larder/cache/internal/inner"
)

const (
	blockSize = 64 << 10
	// ownMemory is what a spool may take even from an empty pool.
	ownMemory = 256 << 10
	// chunkSize is what a shelf's writer gathers before it takes room.
	chunkSize = 1 << 20
	// lazyMemory is how much stays in memory although the disk has room.
	lazyMemory = 4 << 20
)

// Pool is the memory and the shelf that spools share. It is safe for concurrent use.
type Pool struct {
	shelf  *inner.Shelf
	memory int64
	taken  atomic.Int64
}

// NewPool returns a pool of that many bytes.
func NewPool(shelf *inner.Shelf, memory int64) *Pool { return &Pool{shelf: shelf, memory: memory} }

// Take counts memory as used, or with a negative number as free again.
func (p *Pool) Take(bytes int64) { p.taken.Add(bytes) }

// Allows says whether a user may keep the memory that it has taken. None gets more than half.
func (p *Pool) Allows(own int64) bool { return own <= p.memory/2 && p.taken.Load() <= p.memory }

// Spool is written by one goroutine, and may then be read by many. It must be discarded.
type Spool struct {
	pool   *Pool
	key    string
	evicts bool

	writer *inner.ItemWriter
	// The first stored bytes are with the writer. The blocks hold all from blocksAt on.
	stored, blocksAt, size int64
	blocks                 [][]byte
}

// New starts a spool that can be committed under key. Unless it evicts, it uses free room only.
func (p *Pool) New(key string, evicts bool) *Spool {
	return &Spool{pool: p, key: key, evicts: evicts, writer: p.shelf.Create(key)}
}

// Size counts all that was added.
func (s *Spool) Size() int64 { return s.size }

func (s *Spool) inMemory() int64 { return int64(len(s.blocks)) * blockSize }

// Add always takes the data, and says whether there is room for more.
func (s *Spool) Add(data []byte) (more bool) {
	before := len(s.blocks)
	for len(data) > 0 {
		if s.size%blockSize == 0 {
			s.blocks = append(s.blocks, make([]byte, blockSize))
			s.pool.Take(blockSize)
		}
		n := copy(s.blocks[len(s.blocks)-1][s.size%blockSize:], data)
		data, s.size = data[n:], s.size+int64(n)
	}
	if len(s.blocks) == before {
		return true
	}
	for s.inMemory() > lazyMemory || !s.memoryAllowed() {
		if !s.mayStore() || s.storeBlock() != nil {
			return s.memoryAllowed()
		}
	}
	return true
}

func (s *Spool) memoryAllowed() bool { return s.inMemory() <= ownMemory || s.pool.Allows(s.inMemory()) }

// mayStore leaves some of the free room to others.
func (s *Spool) mayStore() bool {
	return s.evicts || s.pool.shelf.Free() > chunkSize+ownMemory+s.stored/8
}

func (s *Spool) storeBlock() error {
	n, err := s.writer.Write(s.blocks[0][s.stored-s.blocksAt : min(blockSize, s.size-s.blocksAt)])
	if s.stored += int64(n); err != nil {
		return err
	}
	s.blocks[0] = nil
	s.blocks, s.blocksAt = s.blocks[1:], s.stored
	s.pool.Take(-blockSize)
	return nil
}

// spare is how much more could be kept, with all else evicted.
func (s *Spool) spare() int64 {
	return s.pool.shelf.Room() - (s.size - s.stored) - s.stored%chunkSize
}

// Keep stores the content as an item, if it fits. If it does not, the spool can still be read.
func (s *Spool) Keep(note []byte) bool {
	for len(s.blocks) > 0 && s.mayStore() { // once compressed, more may fit than spare allows for
		if s.storeBlock() != nil {
			return false
		}
	}
	if s.spare() < 0 {
		return false
	}
	for len(s.blocks) > 0 {
		if s.storeBlock() != nil {
			return false
		}
	}
	return s.writer.Commit(note) == nil
}

// ReadAt implements [io.ReaderAt].
func (s *Spool) ReadAt(dst []byte, offset int64) (n int, err error) {
	if offset < s.stored {
		if n, err = s.writer.ReadAt(dst[:min(int64(len(dst)), s.stored-offset)], offset); err != nil {
			return n, err
		}
	}
	for at := offset + int64(n); n < len(dst); at = offset + int64(n) {
		if at >= s.size {
			return n, io.EOF
		}
		block, skip := s.blocks[(at-s.blocksAt)/blockSize], at%blockSize
		n += copy(dst[n:], block[skip:min(blockSize, skip+s.size-at)])
	}
	return n, nil
}

// Discard frees the spool. An item that it has kept stays.
func (s *Spool) Discard() {
	s.pool.Take(-s.inMemory())
	s.writer.Discard()
	if s.stored >= chunkSize {
		s.pool.shelf.Tidy() // else the next item would evict others to get this room
	}
	s.blocks, s.stored, s.blocksAt, s.size = nil, 0, 0, 0
}
