package space

import (
	"crypto/rand"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/larderfs/larder/cache/internal/disk"
)

// BallastName is the ballast's file in the cache folder.
const BallastName = "ballast"

// Ballast is a file that holds a little of the host's disk. Deleting takes a
// record, and on a full disk that record is written where the ballast was.
type Ballast struct {
	folder disk.Folder
	size   int64
	// held is the file's size. It changes under mu.
	held atomic.Int64

	mu       sync.Mutex
	spenders int
}

// NewBallast takes over the ballast that the folder holds.
func NewBallast(folder disk.Folder, size int64) *Ballast {
	b := &Ballast{folder: folder, size: size}
	if f, err := folder.Open(BallastName); err == nil {
		found, err := f.Size()
		if errors.Join(err, f.Close()) == nil {
			b.held.Store(found)
		}
	}
	return b
}

// Size is what the ballast takes now.
func (b *Ballast) Size() int64 { return b.held.Load() }

// Spent says that some of the ballast was given up, and there has been no room for it since.
func (b *Ballast) Spent() bool { return b.held.Load() < b.size }

// Restore takes back as much as the disk gives. Nothing may grow until it succeeds.
func (b *Ballast) Restore() error {
	if b.held.Load() == b.size {
		return nil
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.spenders > 0 {
		return disk.ErrFull
	}
	return b.resize(b.size)
}

// resize needs mu.
func (b *Ballast) resize(size int64) error {
	f, err := b.folder.Open(BallastName)
	if errors.Is(err, disk.ErrMissing) {
		b.held.Store(0)
		f, err = b.folder.Create(BallastName)
	}
	if err != nil {
		return err
	}
	if held := b.held.Load(); size > held {
		filling := make([]byte, size-held)
		rand.Read(filling) // a compressing host would store zeros in no room
		_, err = f.WriteAt(filling, held)
	} else {
		err = f.Truncate(size)
	}
	now, sizeErr := f.Size()
	if sizeErr == nil {
		b.held.Store(now)
	}
	return errors.Join(err, sizeErr, f.Close())
}

// Spend runs step, and again with less ballast for as long as the disk is too
// full. It gives up little at a time: other programs take whatever is left over.
func (b *Ballast) Spend(step func() error) error {
	err := step()
	for give := 4 * b.folder.BlockSize(); errors.Is(err, disk.ErrFull) && b.held.Load() > 0; give *= 2 {
		b.mu.Lock()
		b.spenders++
		giveErr := b.resize(max(b.held.Load()-give, 0))
		b.mu.Unlock()
		if giveErr == nil {
			err = step()
		}
		b.mu.Lock()
		b.spenders--
		b.mu.Unlock()
		if giveErr != nil {
			return errors.Join(err, giveErr)
		}
	}
	return err
}
