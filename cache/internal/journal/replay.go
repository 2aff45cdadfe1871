package journal

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/larderfs/larder/cache/internal/codec"
	"github.com/larderfs/larder/cache/internal/disk"
	"github.com/larderfs/larder/crypto"
)

// Far above what a fold lets a file reach.
const maxSegmentSize = 1 << 30

// ErrTorn is what an [Apply] returns for a record whose data did not reach the disk.
var ErrTorn = errors.New("the record's data is incomplete")

// Apply takes a record at start-up. Unless durable, it must check the data that the record names.
type Apply func(payload []byte, durable bool) error

// Recovery is what a replay found. Nothing on disk has changed yet.
type Recovery struct {
	// Damage is set if records that were durable cannot be read.
	Damage error
	// Cut says that the last records, never synced, were dropped.
	Cut bool

	folded   uint64
	obsolete []string
}

// Open replays the records from number folded on. The journal may be written after [Journal.Repair].
func Open(folder disk.Folder, key *crypto.MasterKey, folded uint64, apply Apply) (*Journal, Recovery, error) {
	m, err := openMark(folder, key)
	if err != nil {
		return nil, Recovery{}, err
	}
	j := &Journal{folder: folder, key: key, mark: m, next: folded}
	found, err := j.replay(apply)
	if err != nil {
		return nil, Recovery{}, errors.Join(err, j.Close())
	}
	return j, found, nil
}

func (j *Journal) replay(apply Apply) (Recovery, error) {
	found := Recovery{folded: j.next}
	firsts, err := listSegments(j.folder)
	if err != nil {
		return found, err
	}
	for _, first := range firsts {
		kept := false
		if first == j.next {
			var whole bool
			if whole, err = j.replaySegment(apply); err != nil {
				return found, err
			}
			kept, found.Cut = j.next > first, found.Cut || !whole
		} else if first > j.next {
			found.Cut = true
		}
		if !kept {
			found.obsolete = append(found.obsolete, segmentName(first))
		}
	}
	switch {
	case j.next < j.mark.written:
		found.Damage = codec.Damaged("the journal or the index", fmt.Sprintf(
			"changes %d to %d were on disk and cannot be read", j.next, j.mark.written-1))
	case found.Cut && !j.mark.known:
		found.Damage = codec.Damaged("the journal", "it breaks off, and its mark is lost")
	}
	return found, nil
}

func listSegments(folder disk.Folder) ([]uint64, error) {
	entries, err := folder.List(Dir)
	if err != nil && !errors.Is(err, disk.ErrMissing) {
		return nil, err
	}
	var firsts []uint64
	for _, e := range entries {
		if first, err := strconv.ParseUint(e.Name, 16, 64); err == nil && segmentName(first) == Dir+"/"+e.Name {
			firsts = append(firsts, first)
		}
	}
	slices.Sort(firsts)
	return firsts, nil
}

// replaySegment applies the file that starts at j.next, and says if that was all of it.
func (j *Journal) replaySegment(apply Apply) (whole bool, err error) {
	s := &segment{first: j.next, dirty: true, unnamed: true}
	data, err := disk.ReadFile(j.folder, segmentName(s.first), maxSegmentSize)
	if err != nil || len(data) < saltSize {
		return len(data) == 0, err
	}
	box := j.key.Box("journal", data[:saltSize])
	rest := data[saltSize:]
	for {
		payload, size := openRecord(box, rest, j.next)
		if size == 0 {
			break
		}
		if err := apply(payload, j.next < j.mark.written); errors.Is(err, ErrTorn) {
			break
		} else if err != nil {
			return false, err
		}
		rest = rest[size:]
		j.next++
	}
	if j.next > s.first {
		s.size, s.extent = int64(len(data)-len(rest)), int64(len(data))
		if s.file, err = j.folder.Open(segmentName(s.first)); err != nil {
			return false, err
		}
		j.segments = append(j.segments, s)
	}
	return len(rest) == 0, nil
}

// openRecord returns the first record of data and its stored size, 0 if there is none.
func openRecord(box *crypto.Box, data []byte, number uint64) (payload []byte, size int) {
	if len(data) < lengthSize {
		return nil, 0
	}
	length := int64(binary.BigEndian.Uint32(data))
	if length > int64(len(data)-lengthSize) {
		return nil, 0
	}
	size = lengthSize + int(length)
	payload, err := box.Open(nil, data[lengthSize:size], place(number))
	if err != nil {
		return nil, 0
	}
	return payload, size
}

// Repair durably removes what the replay did not accept, so that it can never
// be mistaken for the records that will take its numbers.
func (j *Journal) Repair(found Recovery) error {
	if err := j.folder.MakeDir(Dir); err != nil {
		return err
	}
	for _, name := range found.obsolete {
		if err := j.folder.Remove(name); err != nil {
			return err
		}
	}
	if len(found.obsolete) > 0 {
		if err := j.folder.SyncDir(Dir); err != nil {
			return err
		}
	}
	for _, s := range j.segments {
		if s.extent > s.size {
			if err := errors.Join(s.file.Truncate(s.size), s.file.Sync()); err != nil {
				return err
			}
			s.extent = s.size
		}
	}
	return j.mark.settle(j.folder, found.folded)
}
