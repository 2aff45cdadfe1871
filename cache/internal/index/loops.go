package index

import (
	"errors"
	"io"
	"os"

	bolt "go.etcd.io/bbolt"
)

// loopFinder follows pointers as bbolt would. Of all damage, only a loop ends
// in something that no guard catches: a stack or a heap that overflows.
type loopFinder struct {
	file io.ReaderAt
	// onPath is true for the pages above the current one, and false for those that are done.
	onPath map[uint64]bool
}

// findLoops says which tables must not be read; with all false, it looks only at the summary's.
func findLoops(db *bolt.DB, all bool) (looping [256]bool, err error) {
	file, err := os.Open(db.Path())
	if err != nil {
		return looping, err
	}
	err = guard(func() error {
		return db.View(func(tx *bolt.Tx) error {
			f := loopFinder{file: file, onPath: map[uint64]bool{}}
			inBuckets := func(page []byte) {
				for i := range int(native.Uint16(page[10:])) {
					var table byte
					// A bucket that cannot be made out fails in bbolt too, where a guard catches it.
					_ = guard(func() error {
						element := page[pageHeaderSize+i*elementSize:]
						body := element[native.Uint32(element[4:]):]
						if table = body[0]; all || table == summaryKey[0] {
							looping[table] = looping[table] || f.bucketLoops(body[native.Uint32(element[8:]):])
						}
						return nil
					})
				}
			}
			if f.loops(uint64(tx.Cursor().Bucket().Root()), inBuckets) {
				return damaged("its pages form a loop")
			}
			return nil
		})
	})
	return looping, errors.Join(err, file.Close())
}

func (f *loopFinder) bucketLoops(value []byte) bool {
	if root := native.Uint64(value); root != 0 {
		return (&loopFinder{file: f.file, onPath: map[uint64]bool{}}).loops(root, nil)
	}
	return native.Uint16(value[bucketHeaderSize+8:]) != leafPage
}

func (f *loopFinder) loops(id uint64, visitLeaf func([]byte)) bool {
	if onPath, seen := f.onPath[id]; seen {
		return onPath
	}
	page := make([]byte, 4*pageSize) // the buckets' own page may overflow
	if n, _ := f.file.ReadAt(page, int64(id*pageSize)); n < pageSize || native.Uint64(page) != id {
		return false // bbolt refuses such a page
	}
	if native.Uint16(page[8:]) == leafPage {
		if visitLeaf != nil {
			visitLeaf(page)
		}
		return false
	}
	f.onPath[id] = true
	for i := range min(max(int(native.Uint16(page[10:])), 1), pageSize/elementSize) {
		if f.loops(native.Uint64(page[pageHeaderSize+i*elementSize+8:]), visitLeaf) {
			return true
		}
	}
	f.onPath[id] = false
	return false
}
