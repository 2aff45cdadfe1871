package tree

import (
	"context"
	"errors"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/larderfs/larder/cache/internal/archive"
	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/cache/internal/record"
	"github.com/larderfs/larder/crypto"
)

// CheckReport is what [Tree.Check] found.
type CheckReport struct {
	// Chunks and Bytes count what was verified.
	Chunks, Bytes int64
	// Fetched counts damaged local chunks that the remote mended.
	Fetched int64
	// Resent counts chunks, keys and histories that were damaged or missing on the remote, and were sent again.
	Resent int64
	// Lost holds the paths of the files that cannot be read whole.
	Lost []string
}

type checker struct {
	tree       *Tree
	remoteData bool
	inventory  archive.Inventory
	counter    *counter

	mu     sync.Mutex
	report CheckReport
	lost   map[crypto.Sum]bool
}

// CheckOptions configures [Tree.Check].
type CheckOptions struct {
	// RemoteData also reads and verifies every chunk on the remote.
	RemoteData bool
	// Progress is told of the chunks that are read.
	Progress Progress
}

// Check verifies the index, every local chunk, and the remote's keys, commits
// and list of packs. It mends each copy from the other.
func (t *Tree) Check(ctx context.Context, o CheckOptions) (CheckReport, error) {
	c := &checker{tree: t, remoteData: o.RemoteData, lost: map[crypto.Sum]bool{}}
	err := t.maintain(ctx, func(ctx context.Context) error {
		if err := errors.Join(t.flushAll(), t.index.Verify()); err != nil {
			return err
		}
		if t.archive != nil {
			if err := c.checkRemote(ctx); err != nil {
				return err
			}
		}
		if err := c.checkPacks(ctx, o.Progress); err != nil {
			return err
		}
		if err := c.findLostFiles(); err != nil || c.report.Resent == 0 {
			return err
		}
		return second(t.checkpoint(ctx, errand{}))
	})
	return c.report, err
}

// checkRemote reads what a new machine would, data aside.
func (c *checker) checkRemote(ctx context.Context) error {
	t := c.tree
	if err := t.refresh(ctx); err != nil {
		return err
	}
	mended, err := t.archive.MendKeys(ctx, t.identity.wrapped)
	if c.report.Resent += int64(mended); err != nil {
		return onRemote(err)
	}
	if c.inventory, err = t.archive.Packs(ctx); err != nil {
		return onRemote(err)
	}
	if err = t.checkHistory(ctx); isUnreadable(err) {
		c.report.Resent++
		return nil
	}
	return err
}

func (t *Tree) checkHistory(ctx context.Context) error {
	read := func(c *archive.Commit) error { return t.eachBatch(ctx, c, func([]record.Item) error { return nil }) }
	head, err := t.head()
	if err != nil {
		return err
	}
	for from, tries := uint64(1), 0; ; tries++ {
		checkpoint, err := t.archive.Checkpoint(ctx, 0)
		if err = onRemote(err); checkpoint != nil && err == nil {
			from, err = checkpoint.Number+1, read(checkpoint)
		}
		if err == nil {
			err = t.eachCommit(ctx, from, []archive.Numbered{{Number: head.Number}}, read)
		}
		if !isUnreadable(err) || tries == 1 { // another machine's gc may have come in between
			return err
		}
	}
}

func (c *checker) checkPacks(ctx context.Context, progress Progress) error {
	t := c.tree
	totals, err := t.totals()
	if err != nil {
		return err
	}
	c.counter = newCounter(progress, totals.Stored)
	work, workCtx := errgroup.WithContext(ctx)
	work.SetLimit(t.options.parallelUploads(8 << 20))
	err = t.eachPack(func(id pack.ID, use record.Pack) error {
		copies := &packCopies{tree: t, id: id, use: use}
		work.Go(func() error {
			return copies.eachChunk(workCtx, func(chunk *pack.Chunk, plain []byte) error {
				c.tally(func() { c.report.Chunks, c.report.Bytes = c.report.Chunks+1, c.report.Bytes+chunk.StoredSize() })
				defer c.counter.add(chunk.StoredSize())
				return c.checkChunk(workCtx, copies, chunk, plain)
			})
		})
		return workCtx.Err()
	})
	if workErr := work.Wait(); workErr != nil {
		return workErr
	}
	return err
}

func (c *checker) tally(count func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	count()
}

func (c *checker) checkChunk(ctx context.Context, copies *packCopies, chunk *pack.Chunk, plain []byte) error {
	t, sent := c.tree, copies.use.Stage != record.Unsent
	localBad := c.isLocalBad(chunk, plain, sent, copies)
	if !sent {
		if !localBad {
			return nil
		}
		use, _, err := t.packRecord(copies.id)
		if err != nil {
			return err
		}
		if use.Stage == record.Unsent {
			return c.rescue(ctx, chunk, plain)
		}
		copies.use = use // it was sent meanwhile, and maybe evicted
		return c.checkChunk(ctx, copies, chunk, plain)
	}
	if !localBad && !c.remoteData && c.inventory.Has(copies.use.Sent(copies.id)) {
		return nil
	}
	sealed, err := copies.readRemote(ctx, chunk, plain)
	switch {
	case errors.Is(err, ErrDamaged):
		return c.rescue(ctx, chunk, plain)
	case err != nil || !localBad:
		return err
	}
	c.tally(func() { c.report.Fetched++ })
	return t.packs.Mend(chunk.Range(), sealed)
}

// isLocalBad checks all that the disk should hold of a chunk.
func (c *checker) isLocalBad(chunk *pack.Chunk, plain []byte, sent bool, copies *packCopies) bool {
	packs := c.tree.packs
	if !sent || packs.Holds(chunk.Range()) {
		return copies.readLocal(chunk, plain) != nil && (!sent || packs.Holds(chunk.Range()))
	}
	for frame := range pack.FrameCount(len(plain)) {
		at := chunk.FrameRange(frame, frame+1)
		if packs.Holds(at) && packs.ReadFrames(chunk, frame, plain[:chunk.PlainSize(frame)]) != nil && packs.Holds(at) {
			return true
		}
	}
	return false
}

// rescue writes a chunk anew from whichever tier has each of its frames.
func (c *checker) rescue(ctx context.Context, chunk *pack.Chunk, plain []byte) error {
	t := c.tree
	there, err := t.isStillAt(chunk)
	if !there {
		return err
	}
	for offset := 0; err == nil && offset < len(plain); offset += pack.FrameSize {
		err = t.tiers.Read(ctx, chunk, offset, plain[offset:min(offset+pack.FrameSize, len(plain))], true)
	}
	if err = t.checkHash(chunk, plain, err); err == nil {
		c.tally(func() { c.report.Resent++ })
		return t.relocate(ctx, chunk, plain)
	}
	if ctx.Err() != nil || (isRemote(err) && !errors.Is(err, ErrDamaged)) {
		return err
	}
	if there, err = t.isStillAt(chunk); there {
		c.tally(func() { c.lost[chunk.Sum] = true })
	}
	return err
}

// isStillAt is false for a chunk that was moved or deleted meanwhile.
func (t *Tree) isStillAt(chunk *pack.Chunk) (there bool, err error) {
	err = t.view(func(x *txn) error {
		now, err := x.findChunk(chunk.Sum)
		there = now != nil && now.Range() == chunk.Range()
		return err
	})
	return there, err
}

// findLostFiles also reads every folder's and file's records, which notices any that are missing.
func (c *checker) findLostFiles() error {
	t := c.tree
	err := t.walkFiles(Root, "", func(path string, attr Attr) (bool, error) {
		lost := false
		err := t.eachChunk(attr.Ino, func(chunk *record.Chunk) { lost = lost || c.lost[chunk.Sum] })
		if lost || errors.Is(err, ErrDamaged) {
			c.report.Lost, err = append(c.report.Lost, path), nil
		} else if err == nil && t.archive != nil {
			err = t.setDamaged(attr.Ino, false)
		}
		return true, err
	})
	slices.Sort(c.report.Lost)
	if t.archive == nil { // memory had what the disk lost
		c.report.Fetched, c.report.Resent = c.report.Resent, 0
	}
	return err
}
