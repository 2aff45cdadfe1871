package tree

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/larderfs/larder/cache/internal/archive"
	"github.com/larderfs/larder/cache/internal/codec"
	"github.com/larderfs/larder/cache/internal/index"
	"github.com/larderfs/larder/cache/internal/record"
)

const commitsAhead = 32

// probe lists the commits that this store has not read. With thorough it also
// checks whose the remote is, and that the last commit is the one that we know.
func (t *Tree) probe(ctx context.Context, thorough bool) ([]archive.Numbered, error) {
	head, err := t.head()
	if err != nil {
		return nil, err
	}
	asked := time.Now()
	commits, err := t.archive.Commits(ctx, head.Number)
	if err != nil {
		return nil, onRemote(err)
	}
	t.uplink.crowd.timed(time.Since(asked))
	hasHead := len(commits) > 0 && commits[0].Number == head.Number
	if thorough || !hasHead {
		if err := t.archive.Recognise(ctx); err != nil {
			return nil, onRemote(err)
		}
	}
	if hasHead {
		commits = commits[1:]
	} else if head.Number > 0 { // a folder's listing can miss a file that gc is replacing
		if hasHead, err = t.archive.HasCommit(ctx, head.Number); err != nil {
			return nil, onRemote(err)
		} else if !hasHead {
			return nil, onRemote(ErrRolledBack)
		}
	}
	if !hasHead || !thorough {
		return commits, nil
	}
	c, err := t.archive.Commit(ctx, head.Number)
	if isUnreadable(onRemote(err)) {
		return commits, nil
	} else if err == nil && c.Token != head.Token {
		err = ErrRolledBack
	}
	return commits, onRemote(err)
}

func isUnreadable(err error) bool {
	return isRemote(err) && (errors.Is(err, archive.ErrEmptied) || errors.Is(err, ErrDamaged))
}

// follow applies the listed commits, or a checkpoint in place of those that are many or
// unreadable. The tree is whole after each step, so it can stop anywhere. r is the round under way, or nil.
func (t *Tree) follow(ctx context.Context, newer []archive.Numbered, r *round) error {
	head, err := t.head()
	jump := head.Joining || len(newer) > checkpointEvery || slices.ContainsFunc(newer, func(c archive.Numbered) bool { return c.Size == 0 })
	for tries := 0; err == nil; tries++ {
		var jumpErr error
		if jump {
			if jumpErr = t.jumpToCheckpoint(ctx, r); jumpErr != nil && !isUnreadable(jumpErr) {
				return jumpErr
			}
			if newer, err = t.probe(ctx, false); err != nil {
				return err
			}
			if head, err = t.head(); err != nil {
				return err
			}
		}
		err = t.eachCommit(ctx, head.Number+1, newer, func(c *archive.Commit) error { return t.applyCommit(ctx, c, r) })
		// gc may take away what was listed, and leaves a newer checkpoint then.
		if !isUnreadable(err) {
			return err
		} else if refusal := t.archive.Recognise(ctx); errors.Is(refusal, ErrNewerFormat) {
			return onRemote(refusal)
		} else if tries == 2 {
			return onRemote(fmt.Errorf("following has stopped: %w", causeOf(jumpErr, err)))
		}
		jump, err = true, nil
	}
	return err
}

func causeOf(errs ...error) error {
	failure, _ := errors.AsType[*RemoteError](errors.Join(errs...))
	if errors.Is(failure, archive.ErrEmptied) {
		return codec.Damaged("the remote", "a commit is empty, and no checkpoint covers it")
	}
	return failure.Cause
}

func (t *Tree) applyCommit(ctx context.Context, c *archive.Commit, r *round) error {
	head, err := t.head()
	if err != nil {
		return err
	}
	if c.Parent != head.Token {
		return onRemote(ErrRolledBack)
	}
	if r != nil {
		r.noteCommit(c)
	}
	cut := record.Attempt{Writer: c.Writer, Generation: record.Generation(c.Generation)}
	if attempted(&head, cut) {
		return t.acceptOwn(c)
	}
	if err := t.forgetOriginal(&head, cut); err != nil {
		return err
	}
	if c.Writer != t.writer && !head.Joining {
		t.uplink.crowd.saw(c.Writer)
	}
	notes, err := decodeNotes(c)
	if err == nil {
		err = t.importCommit(ctx, c, false, r)
	}
	if err == nil {
		err = t.retirePacks(c.Retired)
	}
	if err != nil {
		return err
	}
	return t.advance(c, notes)
}

// jumpToCheckpoint merges the newest checkpoint, if that is ahead.
func (t *Tree) jumpToCheckpoint(ctx context.Context, r *round) error {
	head, err := t.head()
	if err != nil {
		return err
	}
	c, err := t.archive.Checkpoint(ctx, head.Number+1)
	if err != nil || c == nil {
		return onRemote(err)
	}
	if r != nil {
		r.outdated = true
	}
	notes, err := decodeNotes(c)
	if err == nil {
		err = t.checkDescent(&head, notes)
	}
	if err == nil {
		err = t.findOwnCommit(&head, notes)
	}
	if err == nil {
		err = t.importCommit(ctx, c, true, nil)
	}
	if err == nil && c.Epoch > head.Epoch {
		err = t.retireAllBut(c, notes)
	}
	if err != nil {
		return err
	}
	kept := map[string]bool{}
	for _, note := range notes {
		kept[note.Key] = true
	}
	err = t.view(func(x *txn) error {
		drop := func(key string, _ []byte) bool {
			if !kept[key] {
				notes = append(notes, index.Change{Key: key})
			}
			return true
		}
		return errors.Join(x.Scan(record.HoldTable, "", drop), x.Scan(record.MachineTable, "", drop))
	})
	if err != nil {
		return err
	}
	return t.advance(c, notes)
}

// findOwnCommit looks in a checkpoint's notes for an attempt whose reply never came, which would else conflict with itself.
func (t *Tree) findOwnCommit(head *record.Head, notes []index.Change) error {
	i := slices.IndexFunc(notes, func(note index.Change) bool { return note.Key == record.Key(record.MachineTable, t.home) })
	if i < 0 {
		return nil
	}
	last, err := record.DecodeMachine(notes[i].Value)
	if err != nil || last.Number <= head.Number {
		return onRemote(err)
	} else if !attempted(head, last.Attempt) {
		return t.forgetOriginal(head, last.Attempt)
	}
	if err := t.acknowledge(last.Generation, last.Number); err != nil || last.Number > head.Number+1 {
		return err
	}
	// The checkpoint may be of that very commit, and must still count as unread.
	return t.changeHead(func(h *record.Head) { h.Own = last.Number })
}

// eachCommit visits the commits from a number up to the last that is listed, in order, reading some ahead.
func (t *Tree) eachCommit(ctx context.Context, from uint64, listed []archive.Numbered, visit func(*archive.Commit) error) error {
	if len(listed) == 0 {
		return nil
	}
	sizes := map[uint64]int64{}
	for _, c := range listed {
		sizes[c.Number] = c.Size
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	type result struct {
		commit *archive.Commit
		err    error
	}
	var ahead []chan result
	var bytesAhead int64
	for number, next, last := from, from, listed[len(listed)-1].Number; number <= last; number++ {
		for ; next <= last && len(ahead) < commitsAhead && (next == number || bytesAhead < partSize); next++ {
			answer, number := make(chan result, 1), next
			ahead, bytesAhead = append(ahead, answer), bytesAhead+sizes[next]
			go func() {
				c, err := t.archive.Commit(ctx, number)
				answer <- result{c, err}
			}()
		}
		got := <-ahead[0]
		if ahead, bytesAhead = ahead[1:], bytesAhead-sizes[number]; got.err != nil {
			return onRemote(got.err)
		}
		if err := visit(got.commit); err != nil {
			return err
		}
	}
	return nil
}

// eachBatch visits a commit's items, some at a time.
func (t *Tree) eachBatch(ctx context.Context, c *archive.Commit, visit func([]record.Item) error) error {
	var stream []byte
	for i := range len(c.Parts) + 1 {
		records := c.Records
		if i < len(c.Parts) {
			var err error
			if records, err = t.archive.Part(ctx, c.Parts[i]); err != nil {
				return onRemote(err)
			}
		}
		for stream = append(stream, records...); ; {
			items, rest, err := cutBatch(stream, c.Number)
			if err != nil {
				return onRemote(err)
			} else if stream = rest; len(items) == 0 {
				break
			}
			if err := visit(items); err != nil {
				return err
			}
		}
	}
	if len(stream) > 0 {
		return onRemote(codec.Damaged("a commit", "it breaks off"))
	}
	return nil
}

func cutBatch(stream []byte, number uint64) (items []record.Item, rest []byte, err error) {
	for len(items) < 4*batchChanges {
		item, length, err := record.CutItem(stream)
		if err == nil && item.Node != nil {
			err = completeNode(item.Node, number)
		}
		if err != nil || length == 0 {
			return items, stream, err
		}
		items, stream = append(items, item), stream[length:]
	}
	return items, stream, nil
}

// completeNode fills in the number of a node's commit, and refuses what no tree could hold.
func completeNode(node *record.Node, number uint64) error {
	for facet, stamp := range node.Stamps {
		node.Stamps[facet] = max(min(stamp, number), 1)
	}
	names := len(node.Names)
	valid := Spec{Mode: node.Mode, Target: node.Target}.check() == nil && node.Size <= MaxFileSize &&
		(names == 0) == (node.ID == record.ID{Counter: uint64(Root)}) && (names <= 1 || !isFolderNode(node))
	if !valid || slices.ContainsFunc(node.Names, func(name record.Name) bool { return checkName(name.Name) != nil }) {
		return codec.Damaged("a commit", "it holds an impossible file")
	}
	return nil
}
