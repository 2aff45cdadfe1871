package tree

import (
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/larderfs/larder/cache/internal/archive"
	"github.com/larderfs/larder/cache/internal/buffer"
	"github.com/larderfs/larder/cache/internal/pack"
	"github.com/larderfs/larder/cache/internal/record"
)

// makeWay frees a cache that is too full of unsent data to read the commits that it must read before it can
// publish that. A commit that only holds packs depends on no other, so it goes ahead of them. It needs the turn.
func (t *Tree) makeWay(ctx context.Context) (freed bool, err error) {
	head, err := t.head()
	if err = errors.Join(err, t.probeCreate(ctx)); err != nil {
		return false, err
	}
	t.packs.FinishActive()
	survey, err := t.surveyPacks(movable)
	survey = slices.DeleteFunc(survey, func(p packUse) bool {
		return p.Live == 0 || p.Stage >= record.Committed || !t.maySend(p) || !t.packs.Borrow(p.ID)
	})
	if err != nil || len(survey) == 0 {
		return false, err
	}
	sent, err := t.holdAhead(ctx, head, survey)
	if err == nil {
		err = t.changePacks(slices.Collect(maps.Keys(sent)), func(_ *txn, id pack.ID, use *record.Pack) {
			use.Stage, use.Tag, use.End = record.Committed, sent[id].Tag, sent[id].Size
		})
	}
	for _, p := range survey {
		t.packs.Settle(pack.Chunk{Pack: p.ID})
	}
	if err != nil {
		return false, err
	}
	return true, t.commitPacks(nil, 0)
}

func (t *Tree) maySend(p packUse) bool {
	if p.Stage == record.Unsent {
		return t.packs.Holds(pack.Range{Pack: p.ID, End: p.End})
	}
	content := buffer.Get(int(p.End))
	defer content.Release()
	return t.readSound(p.ID, content.B)
}

// holdAhead uploads packs, and holds them in a commit after the remote's last.
func (t *Tree) holdAhead(ctx context.Context, head record.Head, survey []packUse) (map[pack.ID]pack.Sent, error) {
	sent, held, epoch := map[pack.ID]pack.Sent{}, packSet{}, head.Epoch
	for _, p := range survey {
		if held[p.ID] = true; p.Stage == record.Uploaded {
			sent[p.ID] = p.Sent(p.ID)
		}
	}
	t.holdLoosely(held)
	notes, err := t.holdNotes(held, false)
	if err = errors.Join(err, t.recordAttempt(0)); err != nil {
		return nil, err
	}
	for {
		newer, err := t.probe(ctx, false)
		if err != nil {
			return nil, err
		}
		last := &archive.Commit{Number: head.Number, Token: head.Token, Epoch: head.Epoch}
		if len(newer) > 0 {
			if last, err = t.archive.Commit(ctx, newer[len(newer)-1].Number); err != nil {
				return nil, onRemote(err)
			}
		}
		if last.Epoch != epoch { // any of them may have been retired
			epoch = last.Epoch
			clear(sent)
		}
		for _, p := range survey {
			if _, there := sent[p.ID]; !there && err == nil {
				sent[p.ID], err = t.uploadPack(ctx, p.ID, p.Pack, epoch)
			}
		}
		if err != nil {
			return nil, err
		}
		err = t.archive.Publish(ctx, &archive.Commit{
			Number: last.Number + 1, Token: archive.NewToken(), Parent: last.Token,
			Home: t.home, Writer: t.writer, Epoch: epoch, Notes: encodeNotes(notes),
		})
		if !errors.Is(err, archive.ErrTaken) {
			return sent, onRemote(err)
		}
		if err := t.uplink.crowd.backOff(ctx); err != nil {
			return nil, err
		}
	}
}
