package index

import "errors"

// A snapshot that has to keep more than this gives up.
const maxSnapshotSize = 32 << 20

// ErrSnapshotLost means that too much has changed since the snapshot was taken.
var ErrSnapshotLost = errors.New("too much has changed since the snapshot")

// Snapshot is the records as they were at one moment. It keeps the old value
// of each record that changes, so it holds up neither updates nor folds.
type Snapshot struct {
	ix  *Index
	old layer
}

// Snapshot starts one from a hook of [Tx.OnCommit], ending any other. It includes this transaction.
func (tx *Tx) Snapshot() *Snapshot {
	tx.ix.snapshot = &Snapshot{ix: tx.ix}
	return tx.ix.snapshot
}

// preserve is called before a record changes.
func (tx *Tx) preserve(key string) {
	s := tx.ix.snapshot
	if s == nil {
		return
	}
	if _, kept := s.old.records[key]; kept {
		return
	}
	value, err := tx.Get(key)
	s.old.put(key, version{value: value}, false)
	if s.old.cost.bytes += int64(len(key) + len(value) + 64); err != nil || s.old.cost.bytes > maxSnapshotSize {
		tx.ix.snapshot = nil
	}
}

// View runs read on the snapshot.
func (s *Snapshot) View(read func(*Tx) error) error {
	return s.ix.View(func(tx *Tx) error {
		if s.ix.snapshot != s {
			return ErrSnapshotLost
		}
		tx.past = &s.old
		return read(tx)
	})
}

// Close ends the snapshot.
func (s *Snapshot) Close() {
	s.ix.mu.Lock()
	defer s.ix.mu.Unlock()
	if s.ix.snapshot == s {
		s.ix.snapshot = nil
	}
}
