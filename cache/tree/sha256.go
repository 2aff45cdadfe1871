package tree

import (
	"context"
	"crypto/sha256"

	"github.com/larderfs/larder/cache/internal/buffer"
	"github.com/larderfs/larder/cache/internal/space"
)

// SHA256 returns the hash of a regular file's content. It is computed when
// first asked for, and kept until the file changes.
func (t *Tree) SHA256(ctx context.Context, ino Ino) (sum [sha256.Size]byte, err error) {
	err = t.withFile(ino, func(f *openFile) error {
		changes := f.changes.Load()
		if err := f.flush(); err != nil {
			return err
		}
		var known []byte
		if err := t.viewFile(ino, func(n *inode) { known = n.SHA256 }); err != nil || known != nil {
			copy(sum[:], known)
			return err
		}
		if err := f.hash(ctx, &sum); err != nil {
			return err
		}
		// The hash is right without being kept, so a full or read-only cache is no failure.
		_ = t.tryUpdate(space.Growth, withInode(ino, func(_ *txn, n *inode) error {
			if f.changes.Load() == changes {
				n.SHA256, n.changedLocally = sum[:], true
			}
			return nil
		}))
		return nil
	})
	return sum, t.note(err)
}

func (f *openFile) hash(ctx context.Context, sum *[sha256.Size]byte) error {
	hash := sha256.New()
	block := buffer.Get(slotSize)
	defer block.Release()
	for offset := int64(0); ; offset += slotSize {
		if err := f.awaitArrival(ctx, offset, slotSize); err != nil {
			return err
		}
		n, err := f.read(ctx, block.B, offset)
		if err != nil {
			return err
		}
		if hash.Write(block.B[:n]); n < slotSize {
			hash.Sum(sum[:0])
			return nil
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		default:
		}
	}
}
