package tree

import (
	"context"
	"errors"

	"github.com/larderfs/larder/cache/internal/archive"
	"github.com/larderfs/larder/cache/internal/index"
	"github.com/larderfs/larder/cache/internal/record"
)

// publishCut tries one number after the other, for as long as the winners leave the cut valid.
func (r *round) publishCut(ctx context.Context) error {
	t, c := r.tree, &r.commit
	for c.Token = archive.NewToken(); ; {
		if r.outdated {
			return errOutdated
		}
		notes, err := t.holdNotes(r.holds, true)
		if err != nil {
			return err
		}
		if len(notes)+len(c.Records)+len(c.Parts) == 0 && !r.checkpoint {
			c.Checkpointed = false
			return t.acknowledge(r.generation, 0)
		}
		dropped, err := t.abandonNotes(r.abandoned)
		if err == nil {
			err = r.publish(ctx, c, append(notes, dropped...))
		}
		if !errors.Is(err, archive.ErrTaken) {
			return err
		}
		if err := r.readWinners(ctx); err != nil || r.landed {
			return err
		}
	}
}

// readWinners follows a lost race. The winner may be this very commit, whose first reply never came.
func (r *round) readWinners(ctx context.Context) error {
	t := r.tree
	if err := t.uplink.crowd.backOff(ctx); err != nil {
		return err
	}
	newer, err := t.probe(ctx, false)
	if err == nil && len(newer) == 0 { // a listing may lag
		head, headErr := t.head()
		newer, err = []archive.Numbered{{Number: head.Number + 1, Size: 1}}, headErr
	}
	if err != nil {
		return err
	}
	return t.follow(ctx, newer, r)
}

// publish creates the next commit.
func (r *round) publish(ctx context.Context, c *archive.Commit, notes []index.Change) error {
	t := r.tree
	if !r.recorded {
		if err := t.recordAttempt(r.generation); err != nil {
			return err
		}
		r.recorded = true
	}
	var head record.Head
	var last record.Machine
	machineKey := record.Key(record.MachineTable, t.home)
	err := t.view(func(x *txn) (err error) {
		if head, err = x.head(); err == nil {
			last, err = x.machine(t.home)
		}
		return err
	})
	if err != nil {
		return err
	}
	c.Number, c.Parent, c.Home, c.Writer, c.Epoch = head.Number+1, head.Token, t.home, t.writer, head.Epoch
	if c == &r.commit && r.garbage != nil {
		c.Epoch = c.Number
	}
	if c.Generation > 0 || last.Host == "" {
		cut := record.Attempt{Writer: t.writer, Generation: record.Generation(c.Generation)}
		notes = append(notes, index.Change{Key: machineKey, Value: record.Machine{Attempt: cut, Number: c.Number, Token: c.Token, Host: t.options.Host}.Encode()})
	}
	c.Notes = encodeNotes(notes)
	if err := t.archive.Publish(ctx, c); err != nil {
		return onRemote(err)
	}
	t.noteWrite()
	return t.acceptOwn(c)
}

func encodeNotes(notes []index.Change) (b []byte) {
	for _, note := range notes {
		b = note.AppendTo(b)
	}
	return b
}

// recordAttempt makes sure that after a power cut this store knows its own commit, and is no older than it.
func (t *Tree) recordAttempt(cut record.Generation) error {
	err := t.changeHead(func(h *record.Head) {
		if h.Attempts[0].Writer != t.writer {
			copy(h.Attempts[1:], h.Attempts[:])
			h.Attempts[0] = record.Attempt{Writer: t.writer}
		}
		h.Attempts[0].Generation = max(h.Attempts[0].Generation, cut)
	})
	return errors.Join(err, t.index.Sync())
}

// acceptOwn takes a commit of this cache as the head.
func (t *Tree) acceptOwn(c *archive.Commit) error {
	notes, err := decodeNotes(c)
	if err == nil && c.Generation > 0 {
		t.uplink.crowd.won()
		err = t.acknowledge(record.Generation(c.Generation), c.Number)
	}
	if err == nil {
		err = t.retirePacks(c.Retired)
	}
	if err != nil {
		return err
	}
	return t.advance(c, notes)
}

// storeCheckpoint writes the snapshot, which is the state after the round's commit.
func (r *round) storeCheckpoint(ctx context.Context) error {
	c := &archive.Commit{Number: r.commit.Number, Token: r.commit.Token, Epoch: r.commit.Epoch, Checkpointed: true}
	// Only this round's commits have changed the notes since the cut, and none has come after them.
	err := r.tree.view(func(x *txn) error {
		add := func(key string, value []byte) bool {
			c.Notes = index.Change{Key: key, Value: value}.AppendTo(c.Notes)
			return true
		}
		return errors.Join(x.Scan(record.HoldTable, "", add), x.Scan(record.MachineTable, "", add))
	})
	if err != nil {
		return err
	}
	named, err := r.gather(ctx, c, true)
	if err != nil {
		return err
	}
	c.Packs = r.describePacks(named)
	return onRemote(r.tree.archive.PutCheckpoint(ctx, c))
}

// noteCommit is told of each commit that is read during the round, before it is applied.
func (r *round) noteCommit(c *archive.Commit) {
	switch {
	case c.Token == r.commit.Token:
		r.landed = true
	case r.checkpoint || c.Epoch != r.epoch || (c.Writer == r.tree.writer && c.Generation > 0):
		r.outdated = true
	}
	if c.Token != r.commit.Token {
		r.commit.Checkpointed = false
	}
}
