package index

import (
	"errors"

	"github.com/larderfs/larder/cache/internal/disk"
)

// The headroom file holds the host's disk for what the next fold will add to
// the index. Without it a disk that filled meanwhile would take no fold, and
// so in the end no deletion. The ledger counts its room as the index's.
const (
	headroomName = "headroom"
	headroomStep = 128 << 10
)

// growHeadroom needs mu.
func (ix *Index) growHeadroom() error {
	unused := ix.inUse + ix.active.cost.growth(ix.inUse) - ix.fileSize
	want := min(2*ix.active.cost.bytes, unused) / headroomStep * headroomStep
	if want <= ix.headroom {
		return nil
	}
	open := ix.options.Folder.Open
	if ix.headroom == 0 {
		open = ix.options.Folder.Create
	}
	file, err := open(headroomName)
	if err != nil {
		return err
	}
	err = errors.Join(file.Allocate(want), file.Close())
	if errors.Is(err, disk.ErrFull) {
		ix.headroom = max(ix.headroom, 1)
		return err
	}
	ix.headroom = want // a disk that cannot allocate ahead goes without
	return nil
}

// adoptHeadroom keeps what a killed process left, for the first fold.
func (ix *Index) adoptHeadroom() error {
	entries, err := ix.options.Folder.List(".")
	for _, e := range entries {
		if e.Name == headroomName {
			ix.headroom = max(e.Size, 1)
		}
	}
	return err
}

// dropHeadroom needs mu.
func (ix *Index) dropHeadroom() error {
	if ix.headroom == 0 {
		return nil
	}
	err := disk.RemoveIfThere(ix.options.Folder, headroomName)
	if err == nil {
		ix.headroom = 0
	}
	return err
}
