package origin

import (
	"bytes"
	"encoding/binary"
	"io"
	"slices"
	"sort"
	"time"

	"github.com/larderfs/larder/cache/internal/codec"
	"github.com/larderfs/larder/internal/fetch"
)

// A listing is stored so that a name is found without reading it all:
//
//	where each line starts, and where the last ends, 4 each | the lines, sorted by name
//	line: name | 0 | 0 for a folder, or 1 | size 8 | seconds 8 | nanoseconds 4 | version
type listing struct {
	io.ReaderAt
	count int
}

const offsetSize = 4

func encodeLine(o fetch.Object) []byte {
	line := append(make([]byte, 0, len(o.Name)+22+len(o.Version)), o.Name...)
	if line = append(line, 0, 1); o.Folder {
		line[len(line)-1] = 0
	}
	line = binary.BigEndian.AppendUint64(line, uint64(o.Size))
	line = binary.BigEndian.AppendUint64(line, uint64(o.Modified.Unix()))
	line = binary.BigEndian.AppendUint32(line, uint32(o.Modified.Nanosecond()))
	return append(line, o.Version...)
}

func nameOf(line []byte) []byte {
	name, _, _ := bytes.Cut(line, []byte{0})
	return name
}

func decodeLine(line []byte) (fetch.Object, error) {
	name, rest, _ := bytes.Cut(line, []byte{0})
	if len(rest) < 21 {
		return fetch.Object{}, codec.ErrDamaged
	}
	isFile := rest[0] == 1 // whatever can be listed has ranges
	return fetch.Object{
		Name: string(name), Folder: !isFile, Exact: isFile, Ranges: isFile, Version: string(rest[21:]),
		Size:     int64(binary.BigEndian.Uint64(rest[1:])),
		Modified: time.Unix(int64(binary.BigEndian.Uint64(rest[9:])), int64(binary.BigEndian.Uint32(rest[17:]))).UTC(),
	}, nil
}

// encodeListing keeps the folder where a name is a file's too.
func encodeListing(lines [][]byte) (content []byte, count int) {
	slices.SortFunc(lines, bytes.Compare)
	lines = slices.CompactFunc(lines, func(a, b []byte) bool { return bytes.Equal(nameOf(a), nameOf(b)) })
	end := offsetSize * (len(lines) + 1)
	offsets := binary.BigEndian.AppendUint32(make([]byte, 0, end), uint32(end))
	for _, line := range lines {
		end += len(line)
		offsets = binary.BigEndian.AppendUint32(offsets, uint32(end))
	}
	content = append(make([]byte, 0, end), offsets...)
	for _, line := range lines {
		content = append(content, line...)
	}
	return content, len(lines)
}

// lines reads count lines from the first on.
func (l listing) lines(first, count int) ([][]byte, error) {
	offsets := make([]byte, offsetSize*(count+1))
	if _, err := l.ReadAt(offsets, int64(offsetSize*first)); err != nil {
		return nil, err
	}
	at := func(i int) int64 { return int64(binary.BigEndian.Uint32(offsets[offsetSize*i:])) }
	text := make([]byte, at(count)-at(0))
	if _, err := l.ReadAt(text, at(0)); err != nil {
		return nil, err
	}
	lines := make([][]byte, count)
	for i := range lines {
		lines[i] = text[at(i)-at(0) : at(i+1)-at(0)]
	}
	return lines, nil
}

func (l listing) find(name string) (o fetch.Object, found bool, err error) {
	var match []byte
	sort.Search(l.count, func(i int) bool {
		lines, failure := l.lines(i, 1)
		if failure != nil {
			err = failure
			return true
		}
		if string(nameOf(lines[0])) == name {
			match = lines[0]
		}
		return string(nameOf(lines[0])) >= name
	})
	if err != nil || match == nil {
		return o, false, err
	}
	o, err = decodeLine(match)
	return o, true, err
}

func (l listing) each(visit func(fetch.Object)) error {
	const batch = 4096
	for first := 0; first < l.count; first += batch {
		lines, err := l.lines(first, min(batch, l.count-first))
		if err != nil {
			return err
		}
		for _, line := range lines {
			o, err := decodeLine(line)
			if err != nil {
				return err
			}
			visit(o)
		}
	}
	return nil
}
