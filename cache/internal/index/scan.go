package index

import (
	"errors"
	"strings"

	"github.com/tidwall/btree"

	"github.com/larderfs/larder/cache/internal/codec"
)

// Scan calls visit for the records that start with prefix, in order, from the
// key from on, until visit returns false. visit must not change records.
func (tx *Tx) Scan(prefix, from string, visit func(key string, value []byte) bool) error {
	from = max(from, prefix)
	stored := storedScan{tx: tx, prefix: prefix}
	if err := stored.start(from); err != nil {
		return tx.ix.noteDamage(err)
	}
	var heads []layerScan
	for _, l := range tx.layers() {
		if l == nil {
			continue
		}
		head := layerScan{records: l.records, iter: l.keys.Iter()}
		head.valid = head.iter.Seek(from)
		heads = append(heads, head)
	}
	for {
		key, value, changed := nextChange(heads, prefix, stored.key)
		if !changed && stored.key == "" {
			return nil
		}
		if !changed || key == stored.key {
			storedKey := stored.key
			storedValue, err := stored.take()
			if err != nil {
				return tx.ix.noteDamage(err)
			}
			if !changed {
				key, value = storedKey, storedValue
			}
		}
		if value != nil && !visit(key, value) {
			return nil
		}
	}
}

// After is the least from that makes Scan start behind key.
func After(key string) string { return key + "\x00" }

type layerScan struct {
	records map[string]version
	iter    btree.SetIter[string]
	valid   bool
}

// nextChange takes the least key of the layers, newest first, unless it lies past a limit.
func nextChange(heads []layerScan, prefix, limit string) (key string, value []byte, ok bool) {
	for i := range heads {
		if h := &heads[i]; h.valid && (!ok || h.iter.Key() < key) {
			key, value, ok = h.iter.Key(), h.records[h.iter.Key()].value, true
		}
	}
	if !ok || !strings.HasPrefix(key, prefix) || (limit != "" && key > limit) {
		return "", nil, false
	}
	for i := range heads {
		if h := &heads[i]; h.valid && h.iter.Key() == key {
			h.valid = h.iter.Next()
		}
	}
	return key, value, true
}

// storedScan is a cursor on the file that is safe to use outside guard.
type storedScan struct {
	tx     *Tx
	prefix string
	cursor cursor
	key    string // empty at the end
}

func (s *storedScan) start(from string) error {
	return guard(func() (err error) {
		if s.cursor, err = s.tx.cursor(s.prefix[0]); err != nil {
			return err
		}
		s.cursor.seek([]byte(from))
		for len(s.cursor.key) > s.cursor.keySize && len(from) > s.cursor.keySize {
			s.cursor.key, s.cursor.piece = s.cursor.raw.Next() // the rest of the record before from
		}
		s.noteKey()
		return nil
	})
}

func (s *storedScan) noteKey() {
	if s.key = ""; len(s.cursor.key) <= maxKeySize {
		s.key = string(s.cursor.key)
	}
	if !strings.HasPrefix(s.key, s.prefix) {
		s.key = ""
	}
}

func (s *storedScan) take() (value []byte, err error) {
	err = guard(func() (err error) {
		value, err = s.cursor.take()
		s.noteKey()
		if s.tx.ix.options.Salvage && errors.Is(err, codec.ErrDamaged) {
			return nil // go on to the records that are left
		}
		return err
	})
	return value, err
}
