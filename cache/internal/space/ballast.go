package space

import (
	"errors"
	"sync"
	"sync/atomic"

	"github.com/larderfs/larder/cache/internal/disk"
	"github.com/larderfs/larder/crypto"
)

// BallastName is the ballast's file in the cache folder.
const BallastName = "ballast"

// Ballast is a file that holds a little of the host's disk. Deleting takes a
// record, and on a full disk that record is written where the ballast was.
type Ballast struct {
	folder disk.Folder
	size   int64
	mu     sync.Mutex
	held   atomic.Bool
}

// NewBallast takes over the ballast that the folder holds, if it has the right size.
func NewBallast(folder disk.Folder, size int64) *Ballast {
	b := &Ballast{folder: folder, size: size}
	if f, err := folder.Open(BallastName); err == nil {
		found, err := f.Size()
		b.held.Store(errors.Join(err, f.Close()) == nil && found == size)
	}
	return b
}

// Size is what the ballast takes now.
func (b *Ballast) Size() int64 {
	if b.held.Load() {
		return b.size
	}
	return 0
}

// Spent says that the ballast was given up, and there has been no room for it since.
func (b *Ballast) Spent() bool { return !b.held.Load() }

// Restore puts the ballast back if it is gone. Nothing may grow until it succeeds.
func (b *Ballast) Restore() error {
	if b.held.Load() {
		return nil
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.held.Load() {
		return nil
	}
	if err := disk.RemoveIfThere(b.folder, BallastName); err != nil {
		return err
	}
	f, err := b.folder.Create(BallastName)
	if err != nil {
		return err
	}
	filling := make([]byte, b.size)
	crypto.Random(filling) // a compressing host would store zeros in no room
	_, err = f.WriteAt(filling, 0)
	if err = errors.Join(err, f.Close()); err != nil {
		return errors.Join(err, b.folder.Remove(BallastName))
	}
	b.held.Store(true)
	return nil
}

// Spend runs step, and once more without the ballast if the disk was full.
func (b *Ballast) Spend(step func() error) error {
	err := step()
	if !errors.Is(err, disk.ErrFull) {
		return err
	}
	b.mu.Lock()
	b.held.Store(false)
	dropErr := disk.RemoveIfThere(b.folder, BallastName)
	b.mu.Unlock()
	if dropErr != nil {
		return errors.Join(err, dropErr)
	}
	return step()
}
