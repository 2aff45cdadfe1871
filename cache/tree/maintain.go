package tree

import (
	"context"
	"errors"
	"sync"
	"syscall"

	"github.com/larderfs/larder/cache/internal/buffer"
	"github.com/larderfs/larder/cache/internal/codec"
	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/cache/internal/record"
	"github.com/larderfs/larder/cache/internal/space"
)

// maintain runs one long job at a time, which closing the tree ends.
func (t *Tree) maintain(ctx context.Context, job func(context.Context) error) error {
	if t.options.ReadOnly {
		return syscall.EROFS
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(t.ctx, cancel)()
	select {
	case t.maintenance <- struct{}{}:
		defer func() { <-t.maintenance }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if t.closing.Load() {
		return ErrClosed
	}
	err := job(ctx)
	if _, mistyped := errors.AsType[*UnknownHostError](err); mistyped {
		return err
	}
	return t.note(err)
}

// checkpoint publishes everything, with a checkpoint.
func (t *Tree) checkpoint(ctx context.Context, e errand) (r *round, err error) {
	e.everything, e.checkpoint = true, true
	err = t.inTurn(ctx, func() (err error) {
		if err = t.connect(ctx, false); err == nil {
			r, err = t.publish(ctx, e)
		}
		return err
	})
	return r, err
}

// refresh reads the new commits for a job that deletes or overwrites on the remote. So it
// checks again that the remote is this store's, in this format, and not rolled back.
func (t *Tree) refresh(ctx context.Context) error {
	return t.inTurn(ctx, func() error {
		t.uplink.update(func() { t.uplink.verified = false })
		return t.connect(ctx, false)
	})
}

// counter adds up the progress of several workers.
type counter struct {
	mu          sync.Mutex
	progress    Progress
	done, total int64
}

func newCounter(progress Progress, total int64) *counter {
	c := &counter{progress: progress, total: total}
	c.add(0)
	return c
}

func (c *counter) add(bytes int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.done += bytes; c.progress != nil {
		c.progress(min(c.done, c.total), c.total)
	}
}

// packCopies reads a pack's chunks from either of its copies, and hashes them again.
type packCopies struct {
	tree *Tree
	id   pack.ID
	use  record.Pack
	// remote is the whole pack, fetched when first needed; damage is why it could not be.
	remote *buffer.Buffer
	damage error
}

// eachChunk gives visit each of the pack's chunks, and room for its plain bytes.
func (p *packCopies) eachChunk(ctx context.Context, visit func(c *pack.Chunk, plain []byte) error) error {
	plain := buffer.Get(pack.MaxChunkSize)
	defer func() {
		if plain.Release(); p.remote != nil {
			p.remote.Release()
		}
	}()
	for from := ""; ; {
		chunks, next, err := p.tree.chunksIn(p.id, from)
		if err = errors.Join(err, ctx.Err()); err != nil || len(chunks) == 0 {
			return err
		}
		for _, c := range chunks {
			if err := visit(&c, plain.B[:c.Length]); err != nil {
				return err
			}
		}
		from = next
	}
}

func (t *Tree) checkHash(c *pack.Chunk, plain []byte, readErr error) error {
	if readErr == nil && t.contents.Sum(plain) != c.Sum {
		return codec.Damaged("a chunk", "its hash is wrong")
	}
	return readErr
}

func (p *packCopies) readLocal(c *pack.Chunk, plain []byte) error {
	return p.tree.checkHash(c, plain, p.tree.packs.ReadFrames(c, 0, plain))
}

// readRemote also returns the chunk's sealed bytes.
func (p *packCopies) readRemote(ctx context.Context, c *pack.Chunk, plain []byte) ([]byte, error) {
	if p.remote == nil {
		p.remote = buffer.Get(int(p.use.End))
		p.damage = source{p.tree}.Fetch(ctx, p.use.Sent(p.id), p.remote.B, 0)
	}
	at := c.Range()
	if p.damage == nil && at.End > p.use.End {
		return nil, codec.Damaged("a pack on the remote", "it is too short")
	} else if p.damage != nil {
		return nil, p.damage
	}
	sealed := p.remote.B[at.Start:at.End]
	scratch := buffer.Get(len(sealed))
	defer scratch.Release()
	copy(scratch.B, sealed)
	return sealed, p.tree.checkHash(c, plain, p.tree.packs.OpenFrames(c, 0, scratch.B, plain))
}

// relocate writes a chunk anew, to be sent in another pack.
func (t *Tree) relocate(ctx context.Context, old *pack.Chunk, plain []byte) error {
	room := pack.MaxStoredSize(len(plain))
	if err := t.ballast.Restore(); err != nil {
		return err
	}
	if err := t.take(ctx, room, space.Growth); err != nil {
		return err
	}
	fresh, err := t.packs.Put(old.Sum, plain, &room)
	if t.ledger.Add(-room); err != nil {
		return err
	}
	defer t.packs.Settle(fresh)
	t.packsFreed.Store(true)
	return t.update(space.Promised, func(x *txn) error { return x.moveIfStillAt(old, fresh) })
}
