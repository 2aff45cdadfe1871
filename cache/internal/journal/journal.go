// Package journal is the sealed log of changes that the index does not hold yet.
//
// Records are numbered from 0 for the life of the store. A file is named after
// its first record, and is appended to only by the process that created it.
//
//	file:   salt 16 | record…
//	record: length 4 | sealed payload, whose place is the record's number
package journal

import (
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"

	"github.com/larderfs/larder/cache/internal/disk"
	"github.com/larderfs/larder/crypto"
)

// Dir is the journal's folder in the cache folder.
const Dir = "journal"

const (
	saltSize   = 16
	lengthSize = 4
)

// Journal appends records and makes them durable. It is safe for concurrent use.
type Journal struct {
	folder disk.Folder
	key    *crypto.MasterKey

	mu       sync.Mutex
	segments []*segment
	active   *segment
	next     uint64
	scratch  []byte

	syncMu sync.Mutex // taken before mu
	mark   *mark
	// syncErr is final: the kernel may have dropped the pages, and would
	// report success the next time.
	syncErr error
}

type segment struct {
	first   uint64
	file    disk.File
	salt    []byte
	box     *crypto.Box
	size    int64 // the end of the last whole record
	extent  int64 // the end of all that may be on disk
	dirty   bool
	unnamed bool // its name is not durable yet
}

func segmentName(first uint64) string { return fmt.Sprintf("%s/%016x", Dir, first) }

func place(number uint64) []byte { return binary.BigEndian.AppendUint64(nil, number) }

// Footprint is the most room that the journal takes once a payload of this length is added.
func (j *Journal) Footprint(payload int) int64 {
	j.mu.Lock()
	defer j.mu.Unlock()
	var total int64
	for _, s := range j.segments {
		total += disk.Footprint(j.folder, s.extent)
	}
	if payload > 0 {
		total += disk.Footprint(j.folder, int64(saltSize+lengthSize+crypto.BoxOverhead+payload))
	}
	return total
}

// Append hands a record to the OS. After an error it is as if it was never tried.
func (j *Journal) Append(payload []byte) error {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.active == nil {
		if err := j.startSegment(); err != nil {
			return err
		}
	}
	s := j.active
	record := j.scratch[:0]
	if s.size == 0 {
		record = append(record, s.salt...)
	}
	record = binary.BigEndian.AppendUint32(record, uint32(len(payload)+crypto.BoxOverhead))
	record = s.box.Seal(record, payload, place(j.next))
	j.scratch = record
	s.extent = max(s.extent, s.size+int64(len(record)))
	s.dirty = true
	if _, err := s.file.WriteAt(record, s.size); err != nil {
		return errors.Join(err, s.file.Truncate(s.size))
	}
	s.size += int64(len(record))
	j.next++
	return nil
}

func (j *Journal) startSegment() error {
	file, err := j.folder.Create(segmentName(j.next))
	if err != nil {
		return err
	}
	salt := make([]byte, saltSize)
	rand.Read(salt)
	j.active = &segment{first: j.next, file: file, salt: salt, box: j.key.Box("journal", salt), unnamed: true}
	j.segments = append(j.segments, j.active)
	return nil
}

// Rotate makes the next record start a file, and returns its number.
func (j *Journal) Rotate() uint64 {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.active != nil && j.active.size > 0 {
		j.active = nil
	}
	return j.next
}

// Sync makes all records so far durable, after syncData has done so for the
// data that they name. With firm, the mark that says so is durable too: only
// then may such data be deleted, or a replay would take it for a torn write.
func (j *Journal) Sync(syncData func() error, firm bool) error {
	j.syncMu.Lock()
	defer j.syncMu.Unlock()
	if j.syncErr == nil {
		j.syncErr = j.sync(syncData, firm)
	}
	return j.syncErr
}

func (j *Journal) sync(syncData func() error, firm bool) error {
	next, dirty, unnamed := j.takeDirty()
	if next > j.mark.written || len(dirty) > 0 {
		if err := syncData(); err != nil {
			return err
		}
	}
	for _, file := range dirty {
		if err := file.Sync(); err != nil {
			return err
		}
	}
	if unnamed {
		if err := j.folder.SyncDir(Dir); err != nil {
			return err
		}
	}
	return j.mark.advance(next, firm)
}

func (j *Journal) takeDirty() (next uint64, dirty []disk.File, unnamed bool) {
	j.mu.Lock()
	defer j.mu.Unlock()
	for _, s := range j.segments {
		if s.dirty {
			dirty = append(dirty, s.file)
			unnamed = unnamed || s.unnamed
			s.dirty, s.unnamed = false, false
		}
	}
	return j.next, dirty, unnamed
}

// DropBefore deletes the files before a number that Rotate returned.
func (j *Journal) DropBefore(number uint64) error {
	j.syncMu.Lock()
	defer j.syncMu.Unlock()
	j.mu.Lock()
	folded := slices.DeleteFunc(slices.Clone(j.segments), func(s *segment) bool { return s.first >= number })
	j.mu.Unlock()
	for _, s := range folded {
		if err := disk.RemoveIfThere(j.folder, segmentName(s.first)); err != nil {
			return err
		}
		j.mu.Lock()
		j.segments = j.segments[1:]
		j.mu.Unlock()
		if err := s.file.Close(); err != nil {
			return err
		}
	}
	return nil
}

// Close closes the files without syncing them.
func (j *Journal) Close() error {
	j.syncMu.Lock()
	defer j.syncMu.Unlock()
	j.mu.Lock()
	defer j.mu.Unlock()
	j.syncErr = os.ErrClosed
	err := j.mark.close()
	for _, s := range j.segments {
		err = errors.Join(err, s.file.Close())
	}
	j.segments, j.active = nil, nil
	return err
}
