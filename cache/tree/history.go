package tree

import (
	"context"
	"maps"
	"slices"

	"github.com/larderfs/larder/cache/internal/archive"
	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/cache/internal/record"
	"github.com/larderfs/larder/crypto"
)

// history replays what was published of one file.
type history struct {
	id     record.ID
	slots  map[uint64]record.PlacedSlot
	places map[crypto.Sum]pack.Chunk
	packs  map[pack.ID]pack.Sent
}

// publishedSlots reads a large file's slots as of the commit from the remote, since this machine has edited or
// deleted its own copy. That takes a checkpoint and the commits since, and spares every delete a copy of the base.
func (im *importer) publishedSlots(ctx context.Context, node *record.Node) ([]record.PlacedSlot, error) {
	t := im.tree
	h := history{node.ID, map[uint64]record.PlacedSlot{}, map[crypto.Sum]pack.Chunk{}, map[pack.ID]pack.Sent{}}
	replay := func(c *archive.Commit) error {
		for _, p := range c.Packs {
			if _, known := h.packs[p.ID]; !known || !isLost(p) {
				h.packs[p.ID] = p
			}
		}
		return t.eachBatch(ctx, c, h.replay)
	}
	from := uint64(1)
	checkpoint, err := t.archive.Checkpoint(ctx, 0)
	switch {
	case err != nil:
		return nil, onRemote(err)
	case checkpoint != nil && checkpoint.Number >= im.commit.Number: // it has the whole file
		return nil, onRemote(archive.ErrEmptied)
	case checkpoint != nil:
		from, err = checkpoint.Number+1, replay(checkpoint)
	}
	if err == nil {
		err = t.eachCommit(ctx, from, []archive.Numbered{{Number: im.commit.Number}}, replay)
	}
	var slots []record.PlacedSlot
	for _, number := range slices.Sorted(maps.Keys(h.slots)) {
		slot := h.slots[number]
		for i, c := range slot.Chunks {
			slot.Chunks[i] = h.places[c.Sum]
			im.packs[slot.Chunks[i].Pack] = h.packs[slot.Chunks[i].Pack]
		}
		slots = append(slots, slot)
	}
	return slots, err
}

func (h *history) replay(items []record.Item) error {
	for _, item := range items {
		if item.Moved != nil {
			h.place(*item.Moved, false)
		}
		if item.Node == nil {
			continue
		}
		wanted := item.Node.ID == h.id
		if wanted && item.Node.Coverage == record.AllSlots {
			clear(h.slots)
		}
		for _, slot := range item.Node.Slots {
			if wanted {
				h.slots[slot.Number] = slot
			}
			for _, c := range slot.Chunks {
				h.place(c, wanted)
			}
		}
	}
	return nil
}

func (h *history) place(c pack.Chunk, wanted bool) {
	if _, known := h.places[c.Sum]; (known && !isLost(h.packs[c.Pack])) || (wanted && !known) {
		h.places[c.Sum] = c
	}
}
