package pages

import (
	"context"
	"encoding/json"
	"errors"
	"math"
	"time"

	"github.com/larderfs/larder/internal/paged"
)

const listKey = "list"

// edition is a state of the list. A page of an earlier one is stale.
type edition struct {
	Number int
	Total  int
	Sign   string `json:",omitempty"`
}

func (e edition) matches(l paged.List) bool { return e.Total == l.Total && e.Sign == l.Edition }

// listState is what is known of the list. It outlasts a mount.
type listState struct {
	Edition edition
	// Checked is when the total was last asked for, and Changed when a new one came.
	Checked, Changed time.Time
	// Known is the last page that was seen, and Beyond one that did not exist at BeyondAt, or 0.
	Known, Beyond int
	BeyondAt      time.Time
	// Pinned is the folder's pin, which each new page takes.
	Pinned bool
	Learnt paged.Learnt
}

func (s *Source) loadList() {
	note, _, err := s.shelf.Get(s.pagePrefix + listKey)
	if err != nil || json.Unmarshal(note, &s.list) != nil {
		s.list = listState{Edition: edition{Total: paged.Unknown}}
	}
	s.saved = s.list
}

func (s *Source) saveList() {
	s.saving.Lock()
	defer s.saving.Unlock()
	s.mu.Lock()
	list, unchanged := s.list, s.list == s.saved
	s.saved = s.list
	s.mu.Unlock()
	if note, err := json.Marshal(list); err == nil && !unchanged {
		_ = s.shelf.Put(s.pagePrefix+listKey, note, nil) // without it, the next mount probes again
	}
}

func (s *Source) learn(l paged.Learnt) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.list.Learnt = l
}

// saw takes note of a reply. A changed total starts a new edition.
func (s *Source) saw(l paged.List) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.reached(l.Asked)
	if !s.list.Edition.matches(l) {
		if l.Asked.Before(s.list.Changed) && s.list.Changed.Before(time.Now()) {
			return // it was overtaken
		}
		s.newEdition(l)
	}
	s.list.Checked = l.Asked
}

// newEdition needs mu, as do the methods below it but the last two.
func (s *Source) newEdition(l paged.List) {
	s.list.Edition = edition{s.list.Edition.Number + 1, l.Total, l.Edition}
	s.list.Changed, s.list.Beyond = time.Now(), 0
}

func (s *Source) sawPage(page int) {
	if s.list.Known = max(s.list.Known, page); page >= s.list.Beyond {
		s.list.Beyond = 0
	}
}

func (s *Source) sawEnd(beyond int, at time.Time) {
	if s.list.Beyond == 0 || beyond <= s.list.Beyond || !s.isFresh(s.list.BeyondAt) {
		s.list.Beyond, s.list.BeyondAt = beyond, at
	}
	s.list.Known = min(s.list.Known, beyond-1)
}

func (s *Source) hasTotal() bool { return s.list.Edition.Total != paged.Unknown }

func (s *Source) totalPages() int {
	return (s.list.Edition.Total + s.config.PageSize - 1) / s.config.PageSize
}

func (s *Source) isPastEnd(page int) bool {
	return s.hasTotal() && page > s.totalPages() && s.isFresh(s.list.Checked) ||
		s.list.Beyond > 0 && page >= s.list.Beyond && s.isFresh(s.list.BeyondAt)
}

// lastPage bounds fetching ahead, and so may rest on old news.
func (s *Source) lastPage() int {
	last := math.MaxInt
	if s.hasTotal() {
		last = s.totalPages()
	}
	if s.list.Beyond > 0 {
		last = min(last, s.list.Beyond-1)
	}
	return last
}

// listed is how many pages the folder shows.
func (s *Source) listed() int {
	switch {
	case s.hasTotal():
		return s.totalPages()
	case s.isPastEnd(s.list.Known + 1):
		return s.list.Known
	}
	return s.list.Known + 1
}

// checkTotal fails only if its caller gives up.
func (s *Source) checkTotal(ctx context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	j := s.find(func(j *job) bool { return j.kind == countJob })
	if s.isFresh(s.list.Checked) || j != nil && j.parked && time.Since(j.tried) < s.config.Retry {
		return nil
	}
	if j == nil || j.parked {
		j = s.submit(&job{kind: countJob, run: s.count}, j)
	}
	err := s.await(ctx, j, !s.list.Checked.IsZero(), func() bool { return false })
	if errors.Is(err, errClosed) {
		return err
	}
	return ctx.Err()
}

func (s *Source) count(*job) error {
	asked := time.Now()
	total, err := s.remote.Count(s.ctx, "")
	s.mu.Lock()
	untold := s.list.Checked.Before(asked)
	s.mu.Unlock()
	if err == nil && untold && total <= 0 {
		s.saw(paged.List{Total: paged.Unknown, Asked: asked})
	}
	return err
}
