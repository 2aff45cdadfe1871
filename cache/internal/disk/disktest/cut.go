package disktest

import (
	"bytes"
	"cmp"
	"errors"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
)

// The unit in which writes are kept or lost.
const sector = 4096

// history is a file's synced content, and the edits since.
type history struct {
	synced []byte
	edits  []edit
}

// edit is a write within one sector, or with no data a truncation.
type edit struct {
	offset int64
	data   []byte
}

func (h *history) write(data []byte, offset int64) {
	for data = slices.Clone(data); len(data) > 0; {
		n := min(int64(len(data)), sector-offset%sector)
		h.edits = append(h.edits, edit{offset, data[:n]})
		data, offset = data[n:], offset+n
	}
}

func (h *history) after(survives func() bool) []byte {
	content := slices.Clone(h.synced)
	for _, e := range h.edits {
		if !survives() {
			continue
		}
		if end := int(e.offset) + len(e.data); end > len(content) {
			content = append(content, make([]byte, end-len(content))...)
		}
		if copy(content[e.offset:], e.data); e.data == nil {
			content = content[:e.offset]
		}
	}
	return content
}

// rename is also a creation, from "", and a removal, to "".
type rename struct {
	from, to string
	file     *history
}

func (r rename) dir() string { return path.Dir(cmp.Or(r.from, r.to)) }

func (r rename) applyTo(names map[string]*history) {
	if names[r.from] == r.file {
		delete(names, r.from)
	}
	if r.to != "" {
		names[r.to] = r.file
	}
}

// Cut writes into an empty folder what a power cut would leave. survives is
// asked about each name and each sector of a file that is not synced. Call it
// from the hook of [Sim.Before], or while nothing else uses the folder.
func (s *Sim) Cut(into string, survives func(name string) bool) error {
	names := maps.Clone(s.durable)
	for _, r := range s.renames {
		if survives(cmp.Or(r.from, r.to)) {
			r.applyTo(names)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(names)) {
		target := filepath.Join(into, name)
		if err := os.MkdirAll(filepath.Dir(target), 0o700); err != nil {
			return err
		}
		if err := writeSparse(target, names[name].after(func() bool { return survives(name) })); err != nil {
			return err
		}
	}
	return nil
}

// writeSparse leaves a hole for each sector of zeros.
func writeSparse(path string, content []byte) error {
	f, err := os.Create(path)
	if err != nil {
		return err
	}
	var zeros [sector]byte
	err = f.Truncate(int64(len(content)))
	for start := 0; err == nil && start < len(content); {
		end := start
		for end < len(content) && !bytes.HasPrefix(content[end:], zeros[:]) {
			end += sector
		}
		_, err = f.WriteAt(content[start:min(end, len(content))], int64(start))
		start = end + sector
	}
	return errors.Join(err, f.Close())
}
