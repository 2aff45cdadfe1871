package tree

import (
	"github.com/larderfs/larder/cache/internal/codec"
	"github.com/larderfs/larder/cache/internal/index"
	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/cache/internal/record"
)

// A chunk is where the last commit that names it says. All machines agree on that, which is what lets one of them collect the rest.

func isLost(p pack.Sent) bool { return p.Tag == pack.Tag{} }

// learnPlace moves a chunk to where they have it. With add it records an unknown one, which a slot must come to use.
func (im *importer) learnPlace(x *txn, c pack.Chunk, add bool) error {
	known, err := x.findChunk(c.Sum)
	if err != nil || (known == nil && !add) {
		return err
	}
	sent, named := im.packs[c.Pack]
	switch {
	case !named:
		return onRemote(codec.Damaged("a commit", "it does not say where a pack is"))
	case known == nil:
		known = &record.Chunk{}
	case known.Range() == c.Range():
		return x.learnPack(sent)
	default:
		use, _, err := x.packRecord(known.Pack)
		if err != nil {
			return err
		}
		// What was written here must not come to rest on a copy that is only on the remote.
		if (isLost(sent) && use.Stage != record.Lost) || (use.Stage < record.Committed && x.tree.packs.Holds(known.Range())) {
			x.touchCounted(record.MoveTable+string(c.Sum[:]), 0)
			im.merged = true
			return nil
		}
		if x.holdInstead(known.Pack, c.Pack) {
			im.merged = true
		}
		if err := x.unplace(known); err != nil {
			return err
		}
		if len(x.tree.pins.roots) > 0 {
			x.OnCommit(x.tree.pins.widen)
		}
	}
	if err := x.learnPack(sent); err != nil {
		return err
	}
	return x.place(&record.Chunk{Chunk: c, References: known.References}, index.Scattered)
}

// learnPack records where a pack is on the remote. A copy of a cache folder can send a pack
// that this machine has too, at another length: then the longer one counts.
func (x *txn) learnPack(sent pack.Sent) error {
	use, there, err := x.packRecord(sent.ID)
	if err != nil || (there && (isLost(sent) || sent.Size < use.End || sent.Tag == use.Tag)) {
		return err
	}
	packs := x.tree.packs
	if own, local := packs.Describe(sent.ID); local && use.Stage == record.Unsent && !own.Clean &&
		(own.Active || own.Size > sent.Size) && packs.Holds(pack.Range{Pack: sent.ID, End: own.Size}) {
		return nil
	}
	head, err := x.head()
	switch use.Tag, use.End = sent.Tag, sent.Size; {
	case isLost(sent):
		use.Stage = record.Lost
	case use.Needed > head.Acked:
		use.Stage = record.Uploaded
	default:
		use.Stage = record.Committed
	}
	x.Put(record.PackKey(sent.ID), use.Encode(), index.Scattered)
	x.OnCommit(func() { x.tree.packsFreed.Store(true) })
	return err
}
