package mirror

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/larderfs/larder/internal/paged"
)

// maxRounds ends the sync of a source that keeps changing. What it changed meanwhile comes with the next.
const maxRounds = 4

// byRanges fetches what is newer than the copy, then mends the copy until all counts agree.
//
// An item that is modified meanwhile leaves its range and turns up at the end, so every mending is followed by a fetch of the end.
func (s *syncer) byRanges() error {
	for _, r := range s.before.Ranges {
		if s.last != nil && r.To.Compare(*s.last) < 0 {
			s.edges = append(s.edges, r.To)
		}
	}
	if _, err := s.fetchNewer(); err != nil || s.last == nil || s.ledger.held == nil && !s.Source.Filters() {
		return err
	}
	changing := false
	for range maxRounds {
		s.shifted = false
		if agreed, err := s.mend(); err != nil || agreed {
			return err
		}
		newer, err := s.fetchNewer()
		if err != nil {
			return err
		}
		if changing = changing || newer > 0; newer == 0 && !s.shifted {
			if total, err := s.count(nil); err != nil || total == s.ledger.live {
				return err
			}
		}
	}
	if changing {
		return nil
	}
	return misfitError{"the source's counts do not agree with its items; check that `to-param` is inclusive, and that `id` is unique"}
}

func (s *syncer) fetchNewer() (count int, err error) {
	last := s.last
	count, err = s.fetchAll(last, nil)
	if errors.Is(err, ErrShifted) && s.Source.Filters() {
		s.shifted, err = true, nil // the counts will show what was missed
	}
	if err == nil {
		err = s.ledger.dropCopies()
	}
	if err == nil && last != nil {
		err = s.watch(last.at, last)
	}
	if err == nil && last != nil {
		if future, lies := futureBefore(last.at, s.began); lies {
			err = s.watch(future, last)
		}
	}
	return count, err
}

// watch is for an item that was modified after the last time was read, yet is no newer and has not left its range: it ties with
// that time, or that lies in the future. The items from an instant on are fetched again if they are few, or get a count of their own.
func (s *syncer) watch(from instant, last *Time) error {
	var earlier *entry
	watched := 0
	err := s.ledger.each(func(e entry) error {
		switch {
		case e.modified.compare(last.at) > 0:
		case e.modified.compare(from) >= 0:
			watched++
		case earlier == nil || e.modified.compare(earlier.modified) > 0:
			earlier = new(e)
		}
		return nil
	})
	var before *Time
	if err == nil && earlier != nil {
		before, err = s.timeOf(*earlier)
	}
	switch {
	case err != nil:
		return err
	case watched <= fewItems:
		// If some have gone, a count tells whether they were deleted, or the upper bound is not inclusive.
		live := s.ledger.live
		if err := s.refetch([]span{{after: bound{time: before}, until: bound{time: last}}}); err != nil || s.ledger.live >= live {
			return err
		}
	case before != nil:
		s.edges = append(s.edges, *before)
	}
	s.edges = append(s.edges, *last)
	return nil
}

func (s *syncer) count(until *Time) (int, error) {
	count, err := s.Source.Count(s.ctx, until)
	if err == nil && count < 0 {
		err = errNoTotal
	}
	return count, err
}

// fetchAll repeats a scan that may have missed an item: in a count, that would cancel out with one deleted meanwhile.
func (s *syncer) fetchAll(after, until *Time) (count int, err error) {
	for range scanTries {
		if count, err = s.fetch(after, until); !errors.Is(err, ErrShifted) || !s.Source.Filters() {
			break
		}
	}
	return count, err
}

// fetch adds the items between two times to the ledger.
func (s *syncer) fetch(after, until *Time) (count int, err error) {
	last, passed := s.last, trail{source: s.Source}
	err = s.Source.Scan(s.ctx, after, until, func(item string) error {
		passed.step(last)
		id, modified, err := s.describe(item)
		switch {
		case err != nil:
			return err
		case until != nil && modified.Compare(*until) > 0:
			return misfitError{"the source sent items newer than it was asked for; change `to-param`"}
		case after != nil && modified.Compare(*after) < 0:
			return misfitError{"the source sent items older than it was asked for; change `from-param`"}
		case after != nil && modified.Compare(*after) == 0:
			if !s.FromInclusive {
				s.noticed = errors.New("the source's lower bound is inclusive; set `from-inclusive` to true")
			}
			return nil
		case s.Modified != "" && (last == nil || modified.Compare(*last) > 0):
			last = &Time{modified.at, strings.Clone(modified.json)}
		}
		count++
		return s.ledger.add(item, id, modified.at)
	})
	if behind := passed.before(last); len(behind) > 0 {
		s.edges, s.shifted = append(s.edges, behind...), true
	}
	s.last = last
	return count, err
}

func (m *Mirror) describe(item string) (id idSum, modified Time, err error) {
	if m.ID != "" {
		text := paged.Field(item, m.ID)
		if text == "" {
			return id, modified, fmt.Errorf("an item has nothing at %q; change `id`", m.ID)
		}
		id = sumOfID(text)
	}
	if m.Modified == "" {
		return id, modified, nil
	}
	text := paged.Field(item, m.Modified)
	if text == "" {
		return id, modified, fmt.Errorf("an item has nothing at %q; change `modified`", m.Modified)
	}
	if modified, err = ParseTime(text); err != nil {
		err = fmt.Errorf("%w; change `modified`", err)
	}
	return id, modified, err
}

func (s *syncer) timeOf(e entry) (*Time, error) {
	item, err := s.ledger.read(e)
	if err != nil {
		return nil, err
	}
	_, modified, err := s.describe(item)
	return &modified, err
}

// refetch replaces what is held in some spans, which are in order.
func (s *syncer) refetch(spans []span) error {
	if len(spans) == 0 {
		return nil
	}
	err := s.ledger.each(func(e entry) error {
		if find(spans, e.modified) != nil {
			s.ledger.drop(e)
		}
		return nil
	})
	for _, stale := range spans {
		if err == nil {
			if _, err = s.fetchAll(stale.after.time, stale.until.time); errors.Is(err, ErrShifted) {
				s.shifted, err = true, nil // the next round counts again
			}
		}
	}
	if err != nil {
		return err
	}
	return s.ledger.dropCopies()
}

func find(spans []span, at instant) *span {
	i, _ := slices.BinarySearchFunc(spans, at, func(s span, at instant) int {
		if s.until.time == nil {
			return 1
		}
		return s.until.time.at.compare(at)
	})
	if i == len(spans) || spans[i].after.time != nil && spans[i].after.time.at.compare(at) >= 0 {
		return nil
	}
	return &spans[i]
}
