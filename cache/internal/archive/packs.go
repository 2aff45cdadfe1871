package archive

import (
	"context"
	"errors"
	"fmt"

	"github.com/larderfs/larder/cache/internal/codec"
	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/remote"
)

const packsFolder = "packs"

func packName(p pack.Sent) string { return fmt.Sprintf("%s/%s-%x", packsFolder, p.ID, p.Tag[:]) }

// PutPack uploads a pack. Its name depends on its bytes, since a copy of the
// cache folder can hold another length of the same pack, and on the epoch, so
// that it is never a name which has been retired.
func (a *Archive) PutPack(ctx context.Context, id pack.ID, content []byte, epoch uint64) (pack.Sent, error) {
	sum := a.tags.Sum(content)
	sum = a.tags.Sum(be.AppendUint64(sum[:], epoch))
	p := pack.Sent{ID: id, Tag: pack.Tag(sum[:len(pack.Tag{})]), Size: int64(len(content))}
	return p, a.store.Put(ctx, packName(p), content)
}

// ReadPack fills dst from an offset on. What a pack that is cut short lacks becomes zeros, which never open.
func (a *Archive) ReadPack(ctx context.Context, p pack.Sent, dst []byte, offset int64) error {
	n, err := a.store.ReadAt(ctx, packName(p), dst, offset)
	if errors.Is(err, remote.ErrNotFound) {
		return codec.Damaged("the remote", packName(p)+" is missing")
	} else if err == nil {
		clear(dst[n:])
	}
	return err
}

// Inventory is what a listing of the remote's packs found.
type Inventory map[string]int64

// Packs lists the remote's packs.
func (a *Archive) Packs(ctx context.Context) (Inventory, error) {
	objects, err := a.store.List(ctx, packsFolder, "")
	found := Inventory{}
	for _, o := range objects {
		found[o.Name] = o.Size
	}
	return found, err
}

// Has says whether a pack is there at its size.
func (inv Inventory) Has(p pack.Sent) bool {
	size, ok := inv[packName(p)]
	return ok && size == p.Size
}
