package mirror

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/larderfs/larder/cache/internal/inner"
)

// Source is a collection of JSON items, each on one line. A nil bound is none.
type Source interface {
	// Filters says whether Count and Scan take bounds.
	Filters() bool
	// Count returns how many items were modified up to and including a time, or -1 if it cannot say.
	Count(ctx context.Context, until *Time) (int, error)
	// Scan passes on, in any order, at least the items between two times that do not change meanwhile.
	// If it may have missed some, it ends with [ErrShifted].
	Scan(ctx context.Context, after, until *Time, got func(item string) error) error
	// Requests is a count that rises between one reply of a scan and the next.
	Requests() int64
}

// ErrShifted is for a [Source] to wrap.
var ErrShifted = errors.New("items may have been missed")

const scanTries = 3

// Mirror is a copy of a collection on a shelf. Its memory does not grow
// with the collection, but for a bit an item. Only one Sync may run at a time.
type Mirror struct {
	Source Source
	Shelf  *inner.Shelf
	// Key is that of the shelf's item that holds the collection, an item a line. One more key starts with it.
	Key string
	// ID and Modified are dotted paths in an item. Without both, each sync reads the source whole.
	ID, Modified string
	// FromInclusive says that Scan also gives the items at its lower bound.
	FromInclusive bool
	Options       Options
	// Memory is about the most bytes that a sync takes for its own tables.
	Memory int64

	// distrust is why the source's filters are no longer used.
	distrust error
}

// State describes a copy.
type State struct {
	// Version changes with the content.
	Version string
	// Synced is when the last sync began, and Changed when the content last changed.
	Synced, Changed time.Time
	Items           int
	Ranges          []Range
	// Warning names a setting that does not fit the source, though the copy is right.
	Warning string `json:",omitempty"`
	// Digest is the same for the same items, in any order.
	Digest uint64
}

// StateOf reads the note of a mirror's item.
func StateOf(item inner.Item) (state State, err error) {
	if json.Unmarshal(item.Note, &state) != nil {
		return State{}, inner.ErrNotKept
	}
	return state, nil
}

// Keys returns all the keys that the mirror uses.
func (m *Mirror) Keys() []string { return []string{m.Key, m.indexKey()} }

func (m *Mirror) indexKey() string { return m.Key + ".index" }

// Sync brings the copy up to date. If it fails, the copy is as it was. With no room, it gives ENOSPC or EROFS.
func (m *Mirror) Sync(ctx context.Context) (State, error) {
	if m.ID != "" && m.Modified != "" && m.distrust == nil && m.Source.Filters() {
		state, err := m.attempt(ctx, true, (*syncer).byRanges)
		if misfit, ok := errors.AsType[misfitError](err); ok {
			m.distrust = misfit
		} else if !errors.Is(err, inner.ErrNotKept) && !errors.Is(err, errNoTotal) {
			return state, err
		}
	}
	for try := 1; ; try++ {
		if state, err := m.attempt(ctx, false, (*syncer).whole); !errors.Is(err, ErrShifted) || try == scanTries {
			return state, err
		}
	}
}

func (m *Mirror) attempt(ctx context.Context, fromHeld bool, fill func(*syncer) error) (State, error) {
	s := &syncer{Mirror: m, ctx: ctx, began: time.Now(), ledger: m.newLedger()}
	defer s.ledger.close()
	if item, err := m.Shelf.Stat(m.Key); err == nil {
		s.before, _ = StateOf(item)
	}
	if fromHeld {
		s.openHeld()
	}
	if err := fill(s); err != nil {
		return State{}, err
	}
	return s.commit()
}

// syncer is one sync.
type syncer struct {
	*Mirror
	ctx    context.Context
	began  time.Time
	before State
	ledger *ledger
	// last is the greatest time that was ever received, or nil.
	last *Time
	// edges are the times up to which the source is asked for its count.
	edges []Time
	// shifted says that a scan of this round may have missed items.
	shifted bool
	// noticed is a misfit that does no harm.
	noticed error
}

// openHeld starts from the copy, if both of its halves are there and belong together.
func (s *syncer) openHeld() {
	lines, err := s.Shelf.Open(s.Key)
	if err != nil {
		return
	}
	s.ledger.closers = append(s.ledger.closers, lines)
	index, err := s.Shelf.Open(s.indexKey())
	if err != nil {
		return
	}
	s.ledger.closers = append(s.ledger.closers, index)
	if ranges := s.before.Ranges; string(index.Item().Note) == s.before.Version && len(ranges) > 0 {
		s.ledger.startFrom(lines, index, s.before)
		s.last = new(ranges[len(ranges)-1].To)
	}
}

func (s *syncer) whole() error {
	_, err := s.fetch(nil, nil)
	if err != nil {
		return err
	}
	return s.ledger.dropCopies()
}

func (s *syncer) commit() (State, error) {
	l := s.ledger
	state := State{Version: s.before.Version, Synced: s.began, Changed: s.before.Changed, Items: l.live, Digest: l.digest}
	if warning := errors.Join(s.distrust, s.noticed); warning != nil {
		state.Warning = warning.Error()
	}
	var err error
	if state.Ranges, err = s.nextRanges(); err != nil {
		return State{}, err
	}
	// Only range sync may ignore a new order.
	if l.held != nil && l.digest == s.before.Digest && l.live == s.before.Items {
		_ = s.Shelf.SetNote(s.Key, state.note()) // with no room for it, the next mount syncs sooner
		return state, nil
	}
	state.Version = rand.Text()
	if l.digest != s.before.Digest || state.Changed.IsZero() {
		state.Changed = s.began
	}
	kept, err := l.compact(s.ctx)
	if err == nil && s.ID != "" && s.Modified != "" {
		err = kept.index.Commit([]byte(state.Version))
	}
	if err == nil {
		err = kept.lines.Commit(state.note())
	}
	return state, err
}

func (s State) note() []byte {
	note, _ := json.Marshal(s) // it has no value that JSON lacks
	return note
}

// nextRanges merges what is held, and so fetches nothing. No range holds a stale copy.
func (s *syncer) nextRanges() ([]Range, error) {
	if s.last == nil {
		return nil, nil
	}
	var failure error
	times := func(yield func(Time) bool) {
		more := true
		failure = errors.Join(failure, s.ledger.each(func(e entry) error {
			more = more && yield(Time{at: e.modified})
			return nil
		}))
	}
	ranges := Ranges(times, s.before.Ranges, s.Options)
	if last := &ranges[len(ranges)-1]; last.Open {
		last.To, last.Open = *s.last, false
	}
	counts, _ := countIn(ranges, times)
	for i := range ranges {
		ranges[i].Count = counts[i]
	}
	return ranges, failure
}

// misfitError means that the source's filters do not work as the settings say.
type misfitError struct{ cause string }

func (e misfitError) Error() string {
	return fmt.Sprintf("%s; meanwhile the collection is read whole", e.cause)
}

var errNoTotal = errors.New("the source gives no total")
