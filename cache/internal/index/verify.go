package index

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"os"

	bolt "go.etcd.io/bbolt"
)

// bbolt's page layout, in the host's byte order.
//
//	page:           id 8 | flags 2 | count 2 | overflow 4 | elements
//	branch element: position 4 | key size 4 | child 8
//	leaf element:   flags 4 | position 4 | key size 4 | value size 4
//	bucket value:   root 8 | sequence 8 | the page itself, if root is 0
const (
	pageHeaderSize   = 16
	bucketHeaderSize = 16
	branchPage       = 1
	leafPage         = 2
	bucketElement    = 1
	freeListAt       = 48 // in the meta page, 0 or 1, that the transaction's number picks
	maxTreeDepth     = 32
)

var native = binary.NativeEndian

// verifier walks the file without bbolt, which follows a damaged pointer
// anywhere, round a cycle too, and whose own check panics out of reach.
type verifier struct {
	file    io.ReaderAt
	reached []bool
	buckets int
	found   summary
}

// verifyFile checks the structure, each piece against the summary's checksum,
// and the free list. No transaction may commit meanwhile.
func verifyFile(db *bolt.DB, want summary, tables int) error {
	file, err := os.Open(db.Path())
	if err != nil {
		return err
	}
	err = guard(func() error {
		return db.View(func(tx *bolt.Tx) error {
			v := verifier{file: file, reached: make([]bool, tx.Size()/pageSize)}
			if err := v.walk(uint64(tx.Cursor().Bucket().Root()), nil, nil, 0); err != nil {
				return err
			}
			if v.buckets != tables+1 {
				return damaged("a table is unknown or missing")
			}
			if v.found.checksum != want.checksum || v.found.bytes != want.bytes {
				return damaged("records are changed or missing")
			}
			if db.IsReadOnly() {
				return nil
			}
			return v.checkFreeList(tx)
		})
	})
	return errors.Join(err, file.Close())
}

// walk visits a page, which starts with the key first if its parent names one.
// table is nil in the tree of buckets.
func (v *verifier) walk(id uint64, table, first []byte, depth int) error {
	if depth > maxTreeDepth {
		return damaged("a page pointer is wrong")
	}
	page, err := v.claim(id)
	if err != nil {
		return err
	}
	return v.visit(page, table, first, depth)
}

// claim reads a page, with those that it overflows into, and marks them as in use.
func (v *verifier) claim(id uint64) ([]byte, error) {
	if id < 2 || id >= uint64(len(v.reached)) {
		return nil, damaged("a page pointer is wrong")
	}
	page, err := v.read(id, 1)
	if err != nil {
		return nil, err
	}
	span := 1 + uint64(native.Uint32(page[12:]))
	if native.Uint64(page) != id || id+span > uint64(len(v.reached)) {
		return nil, damaged("a page header is wrong")
	}
	for i := id; i < id+span; i++ {
		if v.reached[i] {
			return nil, damaged("a page is used twice")
		}
		v.reached[i] = true
	}
	if span > 1 {
		return v.read(id, span)
	}
	return page, nil
}

func (v *verifier) read(id, span uint64) ([]byte, error) {
	page := make([]byte, span*pageSize)
	_, err := v.file.ReadAt(page, int64(id)*pageSize)
	if errors.Is(err, io.EOF) {
		return nil, damaged("it is cut short")
	}
	return page, err
}

// visit relies on guard for an element that points outside its page.
func (v *verifier) visit(page, table, first []byte, depth int) error {
	kind := native.Uint16(page[8:])
	if kind != branchPage && kind != leafPage {
		return damaged("a page header is wrong")
	}
	for i := range int(native.Uint16(page[10:])) {
		element := page[pageHeaderSize+i*elementSize : len(page) : len(page)]
		var key []byte
		var err error
		if kind == branchPage {
			key = element[native.Uint32(element):][:native.Uint32(element[4:])]
			err = v.walk(native.Uint64(element[8:]), table, key, depth+1)
		} else {
			body := element[native.Uint32(element[4:]):]
			key = body[:native.Uint32(element[8:])]
			err = v.visitRecord(native.Uint32(element), table, key, body[len(key):][:native.Uint32(element[12:])], depth)
		}
		if err != nil {
			return err
		}
		if i == 0 && first != nil && !bytes.Equal(key, first) {
			return damaged("its records are out of order")
		}
	}
	return nil
}

func (v *verifier) visitRecord(flags uint32, table, key, value []byte, depth int) error {
	switch {
	case table == nil && flags == bucketElement && len(key) == 1:
		v.buckets++
		if root := native.Uint64(value); root != 0 {
			return v.walk(root, key, nil, depth+1)
		}
		return v.visit(value[bucketHeaderSize:], key, nil, depth+1)
	case table == nil || flags != 0 || !bytes.HasPrefix(key, table):
		return damaged("a record is misplaced")
	case !bytes.Equal(table, summaryKey):
		v.found.add(key, value, 1)
	}
	return nil
}

// checkFreeList makes sure that the next transaction overwrites nothing in use.
func (v *verifier) checkFreeList(tx *bolt.Tx) error {
	meta, err := v.read(uint64(tx.ID()%2), 1)
	if err != nil {
		return err
	}
	if _, err := v.claim(native.Uint64(meta[freeListAt:])); err != nil {
		return err
	}
	if _, err := v.read(uint64(len(v.reached)-1), 1); err != nil {
		return err
	}
	free := 0
	for id := 2; id < len(v.reached); id++ {
		page, err := tx.Page(id)
		if err != nil {
			return err
		}
		if page.Type == "free" {
			if free++; v.reached[id] {
				return damaged("a page in use is listed as free")
			}
		}
	}
	if stats := tx.DB().Stats(); free != stats.FreePageN+stats.PendingPageN {
		return damaged("its list of free pages is wrong")
	}
	return nil
}
