package index

import (
	"cmp"
	"fmt"

	bolt "go.etcd.io/bbolt"
)

// Placement tells how a record changes the file, which bounds the room that it needs.
type Placement int

const (
	// Scattered is a new or longer record anywhere.
	Scattered Placement = iota
	// Appended is a new record right after the newest ones of its kind.
	Appended
	// SameSize replaces a record with one that is no longer.
	SameSize
)

// Tx is a consistent view of all records. A key is its table's byte and a
// fixed number of further bytes. Values must not be changed by the caller.
type Tx struct {
	ix      *Index
	file    *bolt.Tx // begun when first needed
	cursors []cursor
	serial  uint64 // 0 in a view
	past    *layer // a snapshot's old values, or nil
	undo    []undo
	hooks   []func()
	err     error
}

type undo struct {
	key string
	old version
	had bool
}

// layers returns those that there are, and nils, the one that counts most first.
func (tx *Tx) layers() [3]*layer { return [...]*layer{tx.past, tx.ix.active, tx.ix.frozen} }

// Fail keeps the transaction from committing, unless err is nil.
func (tx *Tx) Fail(err error) { tx.err = cmp.Or(tx.err, err) }

// Get returns a record, or nil if there is none.
func (tx *Tx) Get(key string) (value []byte, err error) {
	for _, l := range tx.layers() {
		if l == nil {
			continue
		}
		if v, ok := l.records[key]; ok {
			return v.value, nil
		}
	}
	if value, known := tx.ix.recent.get(key); known {
		return value, nil
	}
	err = guard(func() error {
		c, err := tx.pointCursor(key[0])
		if err == nil {
			value, err = c.get([]byte(key))
		}
		return err
	})
	if err == nil {
		tx.ix.recent.put(key, value)
	}
	return value, tx.ix.noteDamage(err)
}

// pointCursor is shared by all Gets in a table. A scan needs its own.
func (tx *Tx) pointCursor(table byte) (cursor, error) {
	for _, c := range tx.cursors {
		if c.table == table {
			return c, nil
		}
	}
	c, err := tx.cursor(table)
	if err == nil {
		tx.cursors = append(tx.cursors, c)
	}
	return c, err
}

func (tx *Tx) cursor(table byte) (c cursor, err error) {
	if tx.file == nil {
		if tx.file, err = tx.ix.db.Begin(false); err != nil {
			return c, err
		}
	}
	if tx.ix.looping[table] {
		return c, damaged("its pages form a loop")
	}
	bucket := tx.file.Bucket([]byte{table})
	if bucket == nil {
		return c, damaged("a table is missing")
	}
	return cursor{table: table, raw: bucket.Cursor(), box: tx.ix.box, keySize: tx.ix.tables[table].KeySize}, nil
}

// Put stores a record, and keeps value.
func (tx *Tx) Put(key string, value []byte, placement Placement) {
	if len(value) > maxValueSize {
		tx.err = fmt.Errorf("a record of %d bytes is too long for the index", len(value))
		return
	}
	if value == nil {
		value = []byte{}
	}
	tx.set(key, value, placement)
}

// Delete removes a record.
func (tx *Tx) Delete(key string) { tx.set(key, nil, SameSize) }

func (tx *Tx) set(key string, value []byte, placement Placement) {
	if tx.serial == 0 {
		panic("index: a change in a view")
	}
	tx.preserve(key)
	if old, had := tx.ix.active.set(key, value, placement, tx.serial); old.serial != tx.serial {
		tx.undo = append(tx.undo, undo{key, old, had})
	}
}

// Changes is the number of records that the transaction has changed so far.
func (tx *Tx) Changes() int { return len(tx.undo) }

// OnCommit runs hook if the transaction commits, before anything can see it.
func (tx *Tx) OnCommit(hook func()) { tx.hooks = append(tx.hooks, hook) }

func (tx *Tx) encode(payload []byte) []byte {
	for _, u := range tx.undo {
		v := tx.ix.active.records[u.key]
		payload = Change{u.key, v.value, v.placement}.AppendTo(payload)
	}
	return payload
}

func (tx *Tx) rollBack() {
	for _, u := range tx.undo {
		if u.had {
			tx.ix.active.records[u.key] = u.old
		} else {
			delete(tx.ix.active.records, u.key)
			tx.ix.active.keys.Delete(u.key)
		}
	}
}

func (tx *Tx) end() {
	if tx.file != nil {
		_ = tx.file.Rollback() // ending a read fails only if it has ended
		tx.file, tx.cursors = nil, nil
	}
}
