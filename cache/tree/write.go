package tree

import (
	"context"
	"math"
	"syscall"
	"time"

	"github.com/larderfs/larder/cache/internal/buffer"
	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/cache/internal/space"
)

const (
	// MaxFileSize is the greatest length of a file.
	MaxFileSize = math.MaxInt64 / slotSize * slotSize
	// A writer waits when this many of its pieces are being stored.
	maxQueued = 4
)

func checkRange(offset, length int64) error {
	switch {
	case offset < 0 || length < 0:
		return syscall.EINVAL
	case length > MaxFileSize-offset:
		return syscall.EFBIG
	}
	return nil
}

// WriteAt implements [io.WriterAt]. It sets room aside for the bytes, so a
// full cache gives ENOSPC here and not later. With a remote it waits for uploads instead.
func (f *File) WriteAt(data []byte, offset int64) (int, error) {
	return f.WriteAtContext(context.Background(), data, offset)
}

// WriteAtContext is WriteAt with a context that ends a wait for uploads.
func (f *File) WriteAtContext(ctx context.Context, data []byte, offset int64) (written int, err error) {
	f.mayBeClosing.Store(false)
	err = f.do(func(f *openFile) error {
		if err := checkRange(offset, int64(len(data))); err != nil {
			return err
		}
		for written < len(data) {
			slot, start := slotAt(offset + int64(written))
			n := min(len(data)-written, slotSize-start)
			if err := f.writeSlot(ctx, slot, start, data[written:written+n]); err != nil {
				return err
			}
			written += n
		}
		return nil
	})
	return written, err
}

func (f *openFile) writeSlot(ctx context.Context, slot uint64, start int, data []byte) error {
	t := f.tree
	if t.options.ReadOnly {
		return syscall.EROFS
	}
	if err := t.index.Writable(); err != nil {
		return err
	}
	if err := t.despiteFullDisk(t.ballast.Restore); err != nil {
		return err
	}
	if err := f.keepPace(); err != nil {
		return err
	}
	room, borrowed, err := f.takeRoom(ctx, slot, start, len(data))
	if err != nil {
		return err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if t.closing.Load() {
		t.ledger.Add(-room - pieceOverhead)
		return ErrClosed
	}
	t.ledger.Add(f.buffer(slot, start, data, room, borrowed) - room - pieceOverhead)
	return nil
}

// keepPace holds a writer back until its own queue, and all buffers together, have room.
func (f *openFile) keepPace() error {
	t := f.tree
	for p := f.overdue(); p != nil; p = f.overdue() {
		if err := f.storeThrough(p); err != nil {
			return err
		}
	}
	if t.buffered.Load() > t.options.writeMemory() {
		if err := t.flushAll(); err != nil && t.buffered.Load() > t.options.writeMemory() {
			return err
		}
	}
	return nil
}

func (f *openFile) overdue() *piece {
	f.mu.Lock()
	defer f.mu.Unlock()
	limit := maxQueued
	if f.arriving.Load() { // what a crash loses must be fetched again
		limit--
	}
	if len(f.queue) >= limit || (f.stuck && len(f.queue) > 0) {
		return f.queue[0]
	}
	return nil
}

// takeRoom takes the room for a write's bytes, and pieceOverhead more.
// For bytes that are reserved, it borrows the reservation instead.
func (f *openFile) takeRoom(ctx context.Context, slot uint64, start, length int) (room, borrowed int64, err error) {
	t := f.tree
	reserved, err := f.reservedWithin(slot, start, start+length)
	if err != nil {
		return 0, 0, err
	}
	room, borrowed = pack.MaxStoredSize(length-reserved), reservedCost(int64(reserved))
	priority := space.Growth
	if reserved == length {
		priority = space.Promised
	}
	if ok, err := t.takeByEvicting(room+pieceOverhead, priority); ok || err != nil {
		f.refillWindow()
		return room, borrowed, err
	}
	if f.takeFromWindow(room + pieceOverhead) {
		return room, borrowed, nil
	}
	// The queue holds its worst case, and may need far less once compressed.
	if err := f.storeThrough(nil); err != nil {
		return 0, 0, err
	}
	return room, borrowed, t.take(ctx, room+pieceOverhead, priority)
}

// reservedWithin counts the bytes of a range that are reserved and not written yet.
func (f *openFile) reservedWithin(slot uint64, start, end int) (bytes int, err error) {
	if !f.reserves.Load() || f.tree.archive != nil {
		return 0, nil
	}
	err = f.tree.viewInode(f.ino, func(x *txn, n *inode) error {
		extents, err := x.extents(n, slot)
		extents = extents.Within(start, end)
		f.eachPiece(slot, func(p *piece) {
			for _, written := range p.extents.Within(start, end) {
				extents = extents.Cut(written.Start, written.End)
			}
		})
		_, reserved := extents.Sizes()
		bytes = int(reserved)
		return err
	})
	return bytes, err
}

// eachPiece visits a slot's pieces, oldest first.
func (f *openFile) eachPiece(slot uint64, visit func(*piece)) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, p := range f.queue {
		if p.slot == slot {
			visit(p)
		}
	}
	if p := f.dirty[slot]; p != nil {
		visit(p)
	}
}

// buffer takes a write in, and returns how much room it keeps. It needs mu.
func (f *openFile) buffer(slot uint64, start int, data []byte, room, borrowed int64) (kept int64) {
	f.changes.Add(1)
	f.mtime = time.Now()
	if f.pieces() == 0 {
		f.end, f.bytes = 0, 0
	}
	f.end = max(f.end, slotStart(slot)+int64(start+len(data)))
	p := f.dirty[slot]
	if p != nil {
		if old := p.covering(start, len(data)); old != nil {
			copy(old, data)
			return 0
		}
		if !p.hasRoomFor(len(data)) {
			f.storeInBackground(p)
			p = nil
		}
	}
	var memory int64
	if p == nil {
		p, room = f.newPiece(slot, start, len(data)), room+pieceOverhead
	} else {
		memory = p.memory()
	}
	p.append(start, data)
	p.held, p.borrowed = p.held+room+borrowed, p.borrowed+borrowed
	f.bytes += int64(len(data))
	f.tree.buffered.Add(p.memory() - memory)
	if len(p.log.B) == slotSize {
		f.storeInBackground(p)
	}
	return room
}

func (f *openFile) newPiece(slot uint64, start, length int) *piece {
	if slot > 0 && start == 0 && (len(f.dirty) == 0 || f.arriving.Load()) { // most likely a long run
		length = slotSize
	}
	if len(f.dirty) == 0 {
		f.dirty, f.since = map[uint64]*piece{}, f.mtime
	}
	p := &piece{slot: slot, log: buffer.Get(length)}
	p.log.B = p.log.B[:0]
	f.dirty[slot] = p
	return p
}
