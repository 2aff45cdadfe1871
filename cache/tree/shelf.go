package tree

import (
	"syscall"

	"github.com/larderfs/larder/cache/internal/inner"
	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/cache/internal/shelf"
	"github.com/larderfs/larder/cache/internal/space"
)

func (t *Tree) shelf(name string) *inner.Shelf {
	return inner.NewShelf(name, inner.ShelfParts{
		Store: t.shelves, Names: t.shelfNames, Note: t.note, Report: t.report,
		Room: t.shelfRoom, Free: func() int64 { return t.ledger.Free(space.Growth) },
	})
}

func (t *Tree) shelfRoom() int64 {
	if t.index.Writable() != nil {
		return 0
	}
	unclean, pinned := t.packs.Kept()
	room := t.shelves.Evictable()
	room += t.ledger.Free(space.Growth) + t.packs.Footprint() - unclean - pinned
	return min(max(room-room/16-4*pack.BlockSize, 0), shelf.MaxSize)
}

func (t *Tree) openShelves() error {
	packs, err := t.packs.OpenBeside(shelf.Dir)
	if err != nil {
		return err
	}
	t.shelves = shelf.New(shelf.Parts{
		Index: t.index, Packs: packs, Tiers: t.tiers.Over(packs), Ledger: t.ledger,
		TakeRoom: func(bytes int64) error {
			if err := t.ballast.Restore(); err != nil {
				return err
			}
			ok, err := t.takeByEvicting(bytes, space.Growth)
			if !ok && err == nil {
				return syscall.ENOSPC
			}
			return err
		},
	})
	return nil
}
