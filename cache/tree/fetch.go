package tree

import (
	"context"
	"errors"
	"time"

	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/cache/internal/record"
	"github.com/larderfs/larder/cache/internal/space"
	"github.com/larderfs/larder/internal/hint"
)

// source serves the remote tier.
type source struct{ *Tree }

func (s source) Locate(id pack.ID) (pack.Sent, bool, error) {
	use, _, err := s.packRecord(id)
	return use.Sent(id), use.Stage != record.Unsent, err
}

func (s source) Fetch(ctx context.Context, p pack.Sent, dst []byte, offset int64) error {
	asked, state := time.Now(), s.uplink.state()
	before := state.failure
	offline := before != nil && !isFinal(before) && !state.refusesWrites
	if offline {
		ctx = hint.Once(ctx)
	}
	err := onRemote(s.archive.ReadPack(ctx, p, dst, offset))
	switch {
	case errors.Is(err, ErrDamaged) && !isLost(p):
		s.learnWhereItWent(ctx, p)
		if now, sent, _ := s.Locate(p.ID); sent && now.Tag != p.Tag && !isLost(now) {
			return onRemote(s.archive.ReadPack(ctx, now, dst, offset))
		}
	case err == nil && offline:
		wish(s.uplink.wish)
	case err != nil && ctx.Err() == nil && !errors.Is(err, ErrDamaged) && !isFinal(before):
		s.setOnline(err, asked)
	}
	return err
}

// learnWhereItWent reads the new commits, in which another machine may have moved a missing pack's chunks or sent it again.
func (s source) learnWhereItWent(ctx context.Context, p pack.Sent) {
	// Whoever has the turn may be the one who reads.
	const patience, tick = 20 * time.Second, 50 * time.Millisecond
	head, err := s.head()
	if err != nil || s.untouched() {
		return
	}
	if news, _ := s.archive.HasCommit(ctx, head.Number+1); !news {
		return
	}
	s.uplink.stalled.Add(1)
	defer s.uplink.stalled.Add(-1)
	for range patience / tick {
		select {
		case s.uplink.turn <- struct{}{}:
			s.report(s.catchUp(ctx, s.uplink.state(), false))
			<-s.uplink.turn
			return
		case <-ctx.Done():
			return
		case <-time.After(tick):
		}
		if now, _, err := s.Locate(p.ID); err != nil || now.Tag != p.Tag {
			return
		}
	}
}

func (s source) Keep(id pack.ID, offset int64, blocks []byte) {
	if s.index.Writable() != nil || s.ballast.Restore() != nil {
		return
	}
	room := int64(len(blocks)) + 2*s.folder.BlockSize()
	if ok, err := s.takeByEvicting(room, space.Growth); !ok {
		s.report(err)
		return
	}
	s.report(s.packs.Fill(id, offset, blocks, &room))
	s.ledger.Add(-room)
}

// takeByEvicting takes room if it is there, or if dropping clean blocks makes it.
func (t *Tree) takeByEvicting(bytes int64, priority space.Priority) (bool, error) {
	for !t.ledger.Take(bytes, priority) {
		if freed, err := t.evictClean(func() int64 { return bytes - t.ledger.Free(priority) }); !freed {
			return false, err
		}
	}
	return true, nil
}

// evictClean drops the blocks that free what is short, and a few more so that the next request finds room.
func (t *Tree) evictClean(short func() int64) (bool, error) {
	t.evictMu.Lock()
	defer t.evictMu.Unlock()
	if short() <= 0 { // another has just done it
		return true, nil
	}
	wanted := func() int64 { return short() + t.plan.Limit/64 }
	ways := []func() (int64, error){func() (int64, error) { return t.shelves.Evict(wanted(), 0) }}
	if t.archive != nil && !t.uplink.state().lacksOurs {
		if err := errors.Join(t.refreshPins(false), t.markUsedBlocks()); err != nil {
			return false, err
		}
		ways = []func() (int64, error){
			func() (int64, error) { return t.shelves.Evict(wanted(), t.packs.OldestAge()) },
			func() (int64, error) { return t.packs.Evict(wanted()) },
			ways[0],
			func() (int64, error) {
				if err := t.refreshPins(true); err != nil {
					return 0, err
				}
				return t.packs.Evict(short())
			},
		}
	}
	for _, way := range ways {
		if freed, err := way(); freed > 0 || err != nil {
			t.evictedBlocks.Add(freed / pack.BlockSize)
			return freed > 0, err
		}
	}
	return false, nil
}

// markUsedBlocks counts opening a file as a use of its blocks: the kernel may serve all its reads.
func (t *Tree) markUsedBlocks() error {
	if t.archive == nil {
		return nil
	}
	for _, opened := range t.files.takeOpened() {
		err := t.eachChunk(opened.ino, func(c *record.Chunk) { t.packs.Use(c.Range(), opened.again) })
		if err = unlessDeleted(err); err != nil {
			return err
		}
	}
	return nil
}
