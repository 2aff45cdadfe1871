package journal

import (
	"encoding/binary"
	"errors"
	"io"

	"github.com/larderfs/larder/cache/internal/disk"
	"github.com/larderfs/larder/crypto"
)

// MarkName is the file that says how many records are known to be durable.
const MarkName = Dir + "/mark"

// The file holds two sealed numbers, a block apart; the greater counts. Between
// syncs only one is overwritten, so a power cut cannot tear both.
const (
	markSize   = 8 + crypto.BoxOverhead
	markStride = 4096
)

type mark struct {
	box     *crypto.Box
	file    disk.File // nil if there is none
	known   bool      // it was readable at start-up
	spare   int64     // the copy that may be overwritten
	written uint64
	firm    uint64
}

func openMark(folder disk.Folder, key *crypto.MasterKey) (*mark, error) {
	m := &mark{box: key.Box("mark", nil)}
	file, err := folder.Open(MarkName)
	if errors.Is(err, disk.ErrMissing) {
		return m, nil
	} else if err != nil {
		return nil, err
	}
	m.file = file
	for i := range int64(2) {
		sealed := make([]byte, markSize)
		if _, err := file.ReadAt(sealed, i*markStride); err != nil && !errors.Is(err, io.EOF) {
			return nil, errors.Join(err, file.Close())
		}
		plain, err := m.box.Open(nil, sealed, nil)
		if err != nil || len(plain) != 8 {
			continue
		}
		if number := binary.BigEndian.Uint64(plain); !m.known || number > m.written {
			m.known, m.written, m.spare = true, number, 1-i
		}
	}
	return m, nil
}

// settle readies the mark for writing: it replaces one that was lost, and
// syncs what a killed process left, since either copy may be the unsynced one.
func (m *mark) settle(folder disk.Folder, folded uint64) error {
	if m.known {
		m.firm = m.written
		return m.file.Sync()
	}
	data := make([]byte, markStride+markSize)
	copy(data, m.seal(folded))
	copy(data[markStride:], m.seal(folded))
	if err := errors.Join(m.close(), disk.WriteFile(folder, MarkName, data)); err != nil {
		return err
	}
	file, err := folder.Open(MarkName)
	m.file, m.written, m.firm = file, folded, folded
	return err
}

func (m *mark) seal(number uint64) []byte { return m.box.Seal(nil, place(number), nil) }

func (m *mark) advance(number uint64, firm bool) error {
	if number > m.written {
		if err := m.write(number); err != nil {
			return err
		}
	}
	if !firm || m.firm == m.written {
		return nil
	}
	if err := m.file.Sync(); err != nil {
		return err
	}
	m.firm, m.spare = m.written, 1-m.spare
	return m.write(m.written) // so that damage to either copy loses nothing
}

func (m *mark) write(number uint64) error {
	if _, err := m.file.WriteAt(m.seal(number), m.spare*markStride); err != nil {
		return err
	}
	m.written = number
	return nil
}

func (m *mark) close() error {
	file := m.file
	if m.file = nil; file == nil {
		return nil
	}
	return file.Close()
}
