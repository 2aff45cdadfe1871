package tree

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/larderfs/larder/cache/internal/archive"
	"github.com/larderfs/larder/cache/internal/codec"
	"github.com/larderfs/larder/cache/internal/index"
	"github.com/larderfs/larder/cache/internal/record"
	"github.com/larderfs/larder/cache/internal/space"
)

const (
	// How long starting waits for a remote that the store can do without; twice as long
	// with nothing unsent, since then it could catch up with other machines.
	startPatience = 1500 * time.Millisecond
	commitsAhead  = 16
)

// join meets the remote at start-up, and reads the commits that the store lacks if it has no changes of its own.
func (t *Tree) join() error {
	head, err := t.ensureHead()
	if err != nil {
		return err
	}
	if t.generation = head.Generation; !head.Importing {
		unsent, err := t.unsentRecords()
		if err != nil {
			return err
		}
		patience := startPatience
		if unsent == 0 {
			patience *= 2
		}
		ctx, cancel := context.WithTimeout(t.ctx, patience)
		defer cancel()
		asked := time.Now()
		switch err := t.probe(ctx, true); {
		case errors.Is(err, ErrOvertaken) && unsent == 0:
		case isFinal(err) && !errors.Is(err, ErrOvertaken) && !t.options.ReadOnly:
			return err
		case err != nil && ctx.Err() != nil: // the next probe has more patience
			t.setOnline(onRemote(errors.New("it did not answer at the start")), asked)
			return nil
		default:
			t.setOnline(err, asked)
			return nil
		}
	}
	if err := t.catchUp(); err != nil {
		return err
	}
	t.setOnline(nil, time.Now())
	return nil
}

func (t *Tree) ensureHead() (head record.Head, err error) {
	err = t.tryUpdate(space.Upkeep, func(x *txn) error {
		if stored, err := x.Get(record.HeadKey); stored != nil || err != nil {
			head, err = x.head()
			return err
		}
		head = record.Head{Generation: 1}
		x.Put(record.HeadKey, head.Encode(), index.Scattered)
		return nil
	})
	return head, err
}

// catchUp applies the remote's newer commits. Until it has ended, the store does not open without the remote.
func (t *Tree) catchUp() (err error) {
	t.importing = true
	defer func() { t.importing = false }()
	if err := errors.Join(t.changeHead(func(h *record.Head) { h.Importing = true }), t.index.Sync()); err != nil {
		return err
	}
	for range 3 { // gc may take away what was listed, and leaves a newer checkpoint then
		if err = t.importCommits(t.ctx); !errors.Is(err, archive.ErrEmptied) && !errors.Is(err, ErrDamaged) {
			break
		}
	}
	if err != nil {
		return err
	}
	// The records name data that is not here, which a replay must not take for a torn write.
	return errors.Join(t.changeHead(func(h *record.Head) { h.Importing = false }), t.index.SyncForDeletion())
}

func (t *Tree) importCommits(ctx context.Context) error {
	head, err := t.head()
	if err != nil {
		return err
	}
	if err := t.archive.Recognise(ctx); err != nil {
		return onRemote(err)
	}
	checkpoint, err := t.archive.Checkpoint(ctx)
	if err != nil {
		return onRemote(err)
	}
	err = t.eachCommit(ctx, max(head.Number+1, checkpoint), func(c *archive.Commit) error {
		if follows := c.Number == head.Number+1; (follows && c.Parent != head.Token) || (!follows && !c.Full) {
			return onRemote(ErrRolledBack)
		}
		advance(&head, c.Number, c.Token)
		return t.importCommit(ctx, c)
	})
	if err == nil && head.Number < checkpoint {
		return onRemote(codec.Damaged("the remote", fmt.Sprintf("commit %d is missing", checkpoint)))
	}
	return err
}

// checkUnused makes sure that a remote which gave no tree holds nothing that a new tree would disown.
func (t *Tree) checkUnused() error {
	head, err := t.head()
	if err != nil {
		return err
	}
	packs, err := t.archive.Packs(t.ctx)
	if err == nil && (head.Number > 0 || len(packs) > 0) {
		err = errors.New("it holds data but no tree: its first upload has not finished, or its commits are missing")
	}
	return onRemote(err)
}

// eachCommit visits the commits from a number on, in order, reading some ahead.
func (t *Tree) eachCommit(ctx context.Context, from uint64, visit func(*archive.Commit) error) error {
	listed, err := t.archive.Commits(ctx, from)
	if err != nil {
		return onRemote(err)
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	type result struct {
		commit *archive.Commit
		err    error
	}
	var ahead []chan result
	var bytesAhead int64
	for i, next := 0, 0; i < len(listed); i++ {
		if listed[i].Number != from+uint64(i) {
			return onRemote(codec.Damaged("the remote", fmt.Sprintf("commit %d is missing", from+uint64(i))))
		}
		for ; next < len(listed) && len(ahead) < commitsAhead && (next == i || bytesAhead < 2*partSize); next++ {
			answer, number := make(chan result, 1), listed[next].Number
			ahead, bytesAhead = append(ahead, answer), bytesAhead+listed[next].Size
			go func() {
				c, err := t.archive.Commit(ctx, number)
				answer <- result{c, err}
			}()
		}
		got := <-ahead[0]
		if ahead, bytesAhead = ahead[1:], bytesAhead-listed[i].Size; got.err != nil {
			return onRemote(got.err)
		}
		if err := visit(got.commit); err != nil {
			return err
		}
	}
	return nil
}

// eachPart visits a commit's records, a part at a time.
func (t *Tree) eachPart(ctx context.Context, c *archive.Commit, visit func([]index.Change) error) error {
	for i := range len(c.Parts) + 1 {
		records := c.Records
		if i < len(c.Parts) {
			var err error
			if records, err = t.archive.Part(ctx, c.Parts[i]); err != nil {
				return onRemote(err)
			}
		}
		changes, err := index.DecodeChanges(records)
		for _, change := range changes {
			if !record.IsSharedKey(change.Key) {
				err = codec.Damaged("a commit", "it holds a record of an unknown kind")
			}
		}
		if err != nil {
			return onRemote(err)
		}
		if err := visit(changes); err != nil {
			return err
		}
	}
	return nil
}
