package index

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"os"
	"runtime/debug"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
	"golang.org/x/sys/unix"

	"github.com/larderfs/larder/cache/internal/codec"
	"github.com/larderfs/larder/crypto"
)

// FileName is the index's file in the cache folder.
const FileName = "index"

const (
	pageSize = 4096
	// A longer sealed value is stored in pieces. bbolt never splits a page of
	// four records, and a page that overflows needs adjacent free pages.
	pieceSize = 896
	// What bbolt adds to each record.
	elementSize = 16
)

// The bucket, and the key, of the summary.
var summaryKey = []byte{0}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// summary is sealed into the file by each transaction.
type summary struct {
	// folded is the first journal record that the file may lack.
	folded uint64
	// checksum adds up all pieces: bbolt can lose records without noticing.
	checksum uint64
	bytes    int64
}

func (s *summary) add(key, piece []byte, sign int64) {
	s.checksum += uint64(sign) * uint64(crc32.Update(crc32.Checksum(key, castagnoli), castagnoli, piece))
	s.bytes += sign * int64(elementSize+len(key)+len(piece))
}

func (s summary) store(tx *bolt.Tx, box *crypto.Box) error {
	plain := binary.BigEndian.AppendUint64(nil, s.folded)
	plain = binary.BigEndian.AppendUint64(plain, s.checksum)
	plain = binary.BigEndian.AppendUint64(plain, uint64(s.bytes))
	return tx.Bucket(summaryKey).Put(summaryKey, box.Seal(nil, plain, summaryKey))
}

func loadSummary(tx *bolt.Tx, box *crypto.Box) (summary, error) {
	plain, err := box.Open(nil, tx.Bucket(summaryKey).Get(summaryKey), summaryKey)
	if err != nil {
		return summary{}, damaged("its summary cannot be read")
	}
	r := codec.NewReader(plain)
	s := summary{folded: r.Uint64(), checksum: r.Uint64(), bytes: r.Size()}
	return s, r.Finish("the index's summary")
}

func damaged(how string) error { return codec.Damaged("the index", how) }

// guard turns the panics and memory faults with which bbolt meets a damaged page into errors.
func guard(step func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if recover() != nil {
			err = damaged("a page cannot be read")
		}
	}()
	return step()
}

func openBolt(path string, readOnly bool) (db *bolt.DB, err error) {
	var file *os.File
	options := &bolt.Options{
		ReadOnly: readOnly, PageSize: pageSize, Timeout: time.Second,
		// This kind of free list fills the file from its start.
		FreelistType: bolt.FreelistArrayType,
		OpenFile: func(name string, flag int, mode os.FileMode) (*os.File, error) {
			file, err = os.OpenFile(name, flag, mode)
			return file, err
		},
	}
	panicked := true
	err = guard(func() (err error) {
		db, err = bolt.Open(path, 0o600, options)
		panicked = false
		return err
	})
	switch {
	case panicked: // bbolt's mapping is out of reach now, and would keep the lock
		return nil, errors.Join(err, unix.Flock(int(file.Fd()), unix.LOCK_UN), file.Close())
	case errors.Is(err, bolterrors.ErrInvalid), errors.Is(err, bolterrors.ErrChecksum),
		errors.Is(err, bolterrors.ErrVersionMismatch):
		return nil, damaged("its first pages cannot be read")
	case err != nil:
		return nil, err
	}
	db.AllocSize = 0 // grow by what is needed and no more
	return db, nil
}

func pieceKey(key []byte, n int) []byte {
	if n == 0 {
		return key
	}
	return append(key[:len(key):len(key)], byte(n))
}

// storeValue replaces a record in its bucket; a nil sealed value deletes it.
// The last piece is always short, if need be empty.
func storeValue(bucket *bolt.Bucket, key, sealed []byte, sum *summary) error {
	for n, hadMore := 0, true; hadMore || sealed != nil; n++ {
		at := pieceKey(key, n)
		var old []byte
		if hadMore {
			if old = bucket.Get(at); old != nil {
				sum.add(at, old, -1)
			}
			hadMore = len(old) == pieceSize
		}
		if sealed == nil {
			if old != nil {
				if err := bucket.Delete(at); err != nil {
					return err
				}
			}
			continue
		}
		piece := sealed[:min(len(sealed), pieceSize)]
		if sealed = sealed[len(piece):]; len(piece) < pieceSize {
			sealed = nil
		}
		sum.add(at, piece, 1)
		if err := bucket.Put(at, piece); err != nil {
			return err
		}
	}
	return nil
}

// cursor reads the whole records of one table in the file.
type cursor struct {
	table   byte
	raw     *bolt.Cursor
	box     *crypto.Box
	keySize int
	// The first piece of the current record; key is nil at the end.
	key, piece []byte
}

func (c *cursor) seek(key []byte) { c.key, c.piece = c.raw.Seek(key) }

// take opens the current record and moves past it.
func (c *cursor) take() ([]byte, error) {
	key, sealed := c.key, c.piece
	for c.key, c.piece = c.raw.Next(); len(c.key) > c.keySize && bytes.HasPrefix(c.key, key); c.key, c.piece = c.raw.Next() {
		sealed = append(sealed[:len(sealed):len(sealed)], c.piece...)
	}
	return c.open(key, sealed)
}

func (c *cursor) open(key, sealed []byte) ([]byte, error) {
	if len(sealed) > maxValueSize+crypto.BoxOverhead {
		return nil, damaged("a record is too long")
	}
	plain, err := c.box.Open(make([]byte, 0, len(sealed)), sealed, key)
	if err != nil {
		return nil, damaged("a record's seal is broken")
	}
	return plain, nil
}

// get returns nil if there is no such record.
func (c *cursor) get(key []byte) ([]byte, error) {
	c.seek(key)
	switch {
	case !bytes.Equal(c.key, key):
		return nil, c.confirmAbsent(key)
	case len(c.piece) < pieceSize:
		return c.open(key, c.piece)
	}
	return c.take()
}

// confirmAbsent looks at both neighbours: a search that a damaged key led
// astray ends beside that key.
func (c *cursor) confirmAbsent(key []byte) error {
	if err := c.checkNeighbour(c.key, c.piece, key, 1); err != nil {
		return err
	}
	step := c.raw.Prev
	if c.key == nil {
		step = c.raw.Last
	}
	before, piece := step()
	return c.checkNeighbour(before, piece, key, -1)
}

func (c *cursor) checkNeighbour(neighbour, piece, key []byte, side int) error {
	if neighbour == nil {
		return nil
	}
	if bytes.Compare(neighbour, key) != side {
		return damaged("its records are out of order")
	}
	if len(neighbour) != c.keySize || len(piece) >= pieceSize {
		return nil // part of a long record
	}
	_, err := c.open(neighbour, piece)
	return err
}
