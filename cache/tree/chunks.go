package tree

import (
	"errors"

	"github.com/larderfs/larder/cache/internal/index"
	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/cache/internal/record"
	"github.com/larderfs/larder/crypto"
)

// errChunkGone means that the chunk which made writing one needless was deleted meanwhile.
var errChunkGone = errors.New("the chunk is gone")

// sealed is a chunk that is on disk, ready to be named by a record.
type sealed struct {
	pack.Chunk
	// fresh says that it was just appended, and must be settled.
	fresh bool
	// borrowed says that its pack is kept from eviction until then.
	borrowed bool
}

func (s sealed) ref() record.ChunkRef { return record.ChunkRef{Sum: s.Sum, Length: int(s.Length)} }

// seal puts plain on disk, unless it is there already. It pays from room that the caller holds.
func (t *Tree) seal(plain []byte, held *int64) (sealed, error) {
	sum := t.contents.Sum(plain)
	var known *record.Chunk
	err := t.view(func(x *txn) (err error) {
		if known, err = x.findChunk(sum); known == nil || t.archive == nil {
			return err
		}
		use, _, err := x.packRecord(known.Pack)
		if use.Stage == record.Lost {
			known = nil
		}
		return err
	})
	if err != nil {
		return sealed{}, err
	}
	// New data must not come to rest on a damaged copy. Writing it mends the files that share it.
	if known != nil {
		twin := sealed{Chunk: known.Chunk, borrowed: t.archive != nil && t.packs.Borrow(known.Pack)}
		if t.packs.Check(&known.Chunk) == nil {
			return twin, nil
		}
		t.settle(twin)
	}
	if err := t.ballast.Restore(); err != nil {
		return sealed{}, err
	}
	chunk, err := t.packs.Put(sum, plain, held)
	if err != nil {
		t.packsFreed.Store(true)
		return sealed{}, err
	}
	if t.packs.Unsynced() > maxUnsyncedPacks {
		wish(t.syncWish)
	}
	if t.uplink != nil {
		t.noteUnsent(chunk.StoredSize())
	}
	return sealed{Chunk: chunk, fresh: true}, nil
}

// settle ends the use of a sealed chunk, whether or not it was admitted.
func (t *Tree) settle(s sealed) {
	if s.fresh || s.borrowed {
		t.packs.Settle(s.Chunk)
	}
	if s.borrowed {
		t.packsFreed.Store(true)
	}
}

// findChunk returns nil if there is no such chunk.
func (x *txn) findChunk(sum crypto.Sum) (*record.Chunk, error) {
	value, err := x.Get(record.ChunkKey(sum))
	if err != nil || value == nil {
		return nil, err
	}
	c, err := record.DecodeChunk(sum, value)
	return &c, err
}

// chunk returns a chunk that another record names.
func (x *txn) chunk(sum crypto.Sum) (*record.Chunk, error) {
	c, err := x.findChunk(sum)
	if err == nil && c == nil {
		err = missing("a chunk")
	}
	return c, err
}

// admit makes sure that a chunk has a record. A slot must come to use it in the same transaction.
func (x *txn) admit(s sealed) error {
	c, err := x.findChunk(s.Sum)
	switch {
	case err != nil:
		return err
	case !s.fresh && (c == nil || (s.borrowed && c.Range() != s.Range())):
		return errChunkGone
	case s.borrowed:
		return x.addLive(c.Pack, 0, 0)
	case !s.fresh:
		return nil
	case c == nil:
		return x.place(&record.Chunk{Chunk: s.Chunk}, index.Scattered)
	}
	return x.move(c, s.Chunk)
}

// move gives a chunk its new place.
func (x *txn) move(c *record.Chunk, to pack.Chunk) error {
	if use, _, err := x.packRecord(c.Pack); err != nil {
		return err
	} else if use.Stage != record.Unsent || x.tree.isSending(c.Pack) {
		x.touchCounted(record.MoveTable+string(c.Sum[:]), 0)
	}
	if err := x.unplace(c); err != nil {
		return err
	}
	x.OnCommit(func() { x.tree.packs.MovePin(c.Range(), to.Range()) })
	placement := index.SameSize
	if len(to.Frames) > len(c.Frames) {
		placement = index.Scattered
	}
	return x.place(&record.Chunk{Chunk: to, References: c.References}, placement)
}

func (x *txn) moveIfStillAt(old *pack.Chunk, to pack.Chunk) error {
	c, err := x.findChunk(old.Sum)
	if err != nil || c == nil || c.Range() != old.Range() {
		return err
	}
	return x.move(c, to)
}

func (x *txn) place(c *record.Chunk, placement index.Placement) error {
	x.Put(record.ChunkKey(c.Sum), c.Encode(), placement)
	x.Put(record.PlaceKey(&c.Chunk), c.Sum[:], index.Appended)
	return x.addLive(c.Pack, c.StoredSize(), int64(c.Offset)+c.StoredSize())
}

func (x *txn) unplace(c *record.Chunk) error {
	x.Delete(record.PlaceKey(&c.Chunk))
	x.OnCommit(func() {
		x.tree.packsFreed.Store(true)
		x.tree.pins.loose.Store(true)
	})
	return x.addLive(c.Pack, -c.StoredSize(), 0)
}

func (x *txn) addLive(id pack.ID, bytes, end int64) error {
	totals, err := x.totals()
	if err != nil {
		return err
	}
	totals.Stored += bytes
	use, there, err := x.packRecord(id)
	if err != nil {
		return err
	}
	// Until a commit tells of it, gc does not know of this use, so the pack must stay here.
	if use.Live, use.End = use.Live+bytes, max(use.End, end); bytes >= 0 && !x.importing {
		if use.Needed = x.tree.generation; use.Stage == record.Committed {
			use.Stage = record.Uploaded
		}
	}
	switch {
	case use.Live < 0:
		return missing("a pack's record")
	case use.Live == 0:
		x.Delete(record.PackKey(id))
	case there:
		x.Put(record.PackKey(id), use.Encode(), index.SameSize)
	default:
		x.Put(record.PackKey(id), use.Encode(), index.Scattered)
	}
	return nil
}

func (x *txn) retain(ref record.ChunkRef, pinned bool) error {
	c, err := x.chunk(ref.Sum)
	if err != nil {
		return err
	}
	if pinned {
		x.OnCommit(func() { x.tree.packs.Pin(c.Range()) })
	}
	c.References++
	x.Put(record.ChunkKey(c.Sum), c.Encode(), index.SameSize)
	return nil
}

func (x *txn) release(ref record.ChunkRef) error {
	c, err := x.chunk(ref.Sum)
	if err != nil {
		return err
	}
	if c.References--; c.References > 0 {
		x.Put(record.ChunkKey(c.Sum), c.Encode(), index.SameSize)
		return nil
	}
	x.Delete(record.ChunkKey(c.Sum))
	x.OnCommit(func() { x.tree.tiers.Forget(ref.Sum, ref.Length) })
	return x.unplace(c)
}
