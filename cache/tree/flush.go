package tree

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/larderfs/larder/cache/internal/record"
	"github.com/larderfs/larder/cache/internal/space"
)

// enqueue moves all dirty pieces to the queue, lowest slot first, so that a
// length is never stored before the bytes below it. It needs mu.
func (f *openFile) enqueue() []*piece {
	pieces := slices.SortedFunc(maps.Values(f.dirty), func(a, b *piece) int { return cmp.Compare(a.slot, b.slot) })
	for _, p := range pieces {
		p.mtime = f.mtime
	}
	f.dirty, f.queue = nil, append(f.queue, pieces...)
	return pieces
}

// enqueueWith queues a dirty piece, and the others if its length must wait for them. A partial
// file is often filled at several places at once, and each then gathers whole chunks. It needs mu.
func (f *openFile) enqueueWith(p *piece) []*piece {
	if !f.partial.Load() || slotStart(p.slot)+int64(p.extents[len(p.extents)-1].End) > f.storedSize.Load() {
		return f.enqueue()
	}
	delete(f.dirty, p.slot)
	p.mtime, f.queue = f.mtime, append(f.queue, p)
	return []*piece{p}
}

// storeInBackground lets other cores hash and seal while the next write arrives. It needs mu.
func (f *openFile) storeInBackground(full *piece) {
	pieces := f.enqueueWith(full)
	f.tree.background.Go(func() {
		for _, p := range pieces {
			// A piece that fails stays queued, and the next write or flush reports it.
			_ = f.tree.prepare(p)
			if f.storeThrough(p) != nil {
				return
			}
		}
	})
}

func (f *openFile) flush() error {
	if !f.hasBuffered() {
		return nil
	}
	return f.afterFlush(func() error { return nil })
}

// afterFlush stores all pieces and runs step before any later one is stored.
func (f *openFile) afterFlush(step func() error) error {
	f.order.Lock()
	defer f.order.Unlock()
	f.mu.Lock()
	f.enqueue()
	f.mu.Unlock()
	if err := f.storeQueue(nil); err != nil {
		return err
	}
	return step()
}

// storeThrough stores the queue up to and including a piece, or all of it for nil.
func (f *openFile) storeThrough(last *piece) error {
	f.order.Lock()
	defer f.order.Unlock()
	return f.storeQueue(last)
}

// storeQueue needs order.
func (f *openFile) storeQueue(last *piece) error {
	f.mu.Lock()
	count := len(f.queue)
	if last != nil {
		count = slices.Index(f.queue, last) + 1
	}
	pieces := slices.Clone(f.queue[:count])
	f.mu.Unlock()
	for _, p := range pieces {
		extents, err := f.storePiece(p)
		f.mu.Lock()
		if f.stuck = err != nil; err == nil {
			f.queue[0], f.queue = nil, f.queue[1:]
		}
		f.mu.Unlock()
		if err != nil {
			return err
		}
		f.tree.retire(p)
		f.tree.tidyIfDue(f.ino, p.slot, extents)
	}
	return nil
}

// storePiece records a piece, and returns its slot's extents.
func (f *openFile) storePiece(p *piece) (extents record.Extents, err error) {
	t := f.tree
	for {
		if err := t.prepare(p); err != nil {
			return nil, err
		}
		chunk := *p.chunk
		err := t.updateContent(f.ino, space.Promised, func(x *txn, n *inode) (err error) {
			if err := x.admit(chunk); err != nil {
				return err
			}
			x.OnCommit(func() { // the reservation that it was paid from ends here
				t.ledger.Add(p.borrowed)
				p.borrowed = 0
			})
			extents, err = x.editSlot(n, p.slot, func(old record.Extents) record.Extents {
				return layOver(old, p.extents, chunk.ref())
			})
			n.Size = max(n.Size, slotStart(p.slot)+int64(p.extents[len(p.extents)-1].End))
			n.Mtime, n.SHA256, n.changed = p.mtime, nil, true
			if p.mtime.After(n.Ctime) {
				n.Ctime = p.mtime
			}
			return err
		})
		if !errors.Is(err, errChunkGone) {
			return extents, err
		}
		t.unprepare(p)
	}
}

// detach takes all pieces off the file. The caller holds order, and must retire them.
func (f *openFile) detach() []*piece {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.enqueue()
	pieces := f.queue
	f.queue, f.stuck = nil, false
	return pieces
}

func (t *Tree) retireUnstored(pieces []*piece) {
	for _, p := range pieces {
		t.retire(p)
		t.packsFreed.Store(true)
	}
}

// flushAll flushes every file, and returns the first failure.
func (t *Tree) flushAll() error { return t.flushOlderThan(0) }

func (t *Tree) flushOlderThan(age time.Duration) (first error) {
	for _, f := range t.files.all() {
		if t.files.abandoned(f) {
			f.dropIfDeleted()
		}
		if f.isOlderThan(age) {
			first = cmp.Or(first, f.flush())
		}
		t.files.forget(f)
	}
	return first
}

func (f *openFile) isOlderThan(age time.Duration) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.stuck || (f.pieces() > 0 && time.Since(f.since) >= age)
}

// dropIfDeleted gives up the unstored bytes of a file that nobody can read any more.
func (f *openFile) dropIfDeleted() {
	t := f.tree
	f.order.Lock()
	defer f.order.Unlock()
	var pieces []*piece
	err := t.viewInode(f.ino, func(_ *txn, n *inode) error {
		if n.Links == 0 && t.files.abandoned(f) && f.formerPath.Load() == nil {
			pieces = f.detach()
		}
		return nil
	})
	t.report(err)
	t.retireUnstored(pieces)
}
