package pages

import (
	"context"
	"errors"
	"slices"
	"syscall"
	"time"

	"github.com/larderfs/larder/internal/paged"
)

// maxAhead is the most fetches that run while the policy asks for more.
const maxAhead = 4

// reader is the state of paging.
type reader struct {
	policy  policy
	current int
	// served is when the last turn ended.
	served  time.Time
	latency time.Duration
	// asked is what was fetched since the last turn. It is not fetched again, though it may be stale or evicted already.
	asked               []span
	waiters             map[int]*waiter
	hits, misses, waits int64
	lastWarmed          int
}

// waiter takes a page past the shelf, which may not keep it.
type waiter struct {
	count int
	got   *pageContent
}

func newReader(c Config) reader { return reader{policy: newPolicy(c), waiters: map[int]*waiter{}} }

// scene needs mu.
func (s *Source) scene() scene {
	return scene{
		current: s.current, last: s.lastPage(), latency: s.latency, waiting: s.jobFor(s.current) != nil && !s.isCurrent(s.current),
		has: func(page int) bool {
			return s.isCurrent(page) || s.jobFor(page) != nil || slices.ContainsFunc(s.asked, func(a span) bool { return a.has(page) })
		},
	}
}

func (s *Source) jobFor(page int) *job {
	return s.find(func(j *job) bool { return j.owes(page) })
}

func (s *Source) turnTo(ctx context.Context, page int) (pageContent, error) {
	s.mu.Lock()
	if s.isPastEnd(page) {
		s.mu.Unlock()
		return pageContent{}, syscall.ENOENT
	}
	s.current, s.asked = page, nil
	s.policy.turn(page, time.Since(s.served))
	missed := false
	got, err := s.obtain(ctx, page, func(failed *job) *job {
		missed = true
		wanted := span{page, page}
		if s.config.TTL > 0 || s.config.Policy == Forward {
			scene := s.scene()
			scene.current = page
			wanted = s.policy.miss(scene)
		}
		return s.fetch(&job{span: wanted, missed: true}, failed)
	}, s.fetchAhead)
	if missed || err != nil {
		s.misses++
	} else {
		s.hits++
	}
	if err != nil && !errors.Is(err, syscall.ENOENT) && ctx.Err() == nil {
		if old, held := s.read(page); held {
			got, err = old, nil
		}
	}
	s.served = time.Now()
	s.mu.Unlock()
	if err == nil && !missed {
		s.trim(span{})
	}
	return got, err
}

// obtain returns a fresh page. It calls load if nothing is fetching that, and underway once it is held or coming. It needs mu.
func (s *Source) obtain(ctx context.Context, page int, load func(failed *job) *job, underway func()) (pageContent, error) {
	for s.isCurrent(page) {
		if got, held := s.read(page); held {
			underway()
			return got, nil
		}
	}
	j := s.jobFor(page)
	if j == nil || j.parked {
		j = load(j)
	}
	underway()
	w := s.waiters[page]
	if w == nil || w.got != nil {
		w = &waiter{}
		s.waiters[page] = w
	}
	w.count++
	s.waits++
	err := s.await(ctx, j, s.isHeld(page), func() bool { return w.got != nil })
	if w.count--; w.count == 0 && s.waiters[page] == w {
		delete(s.waiters, page)
	}
	switch {
	case w.got != nil:
		return *w.got, nil
	case err != nil:
		return pageContent{}, err
	}
	return pageContent{}, syscall.ENOENT // the fetch met the end of the list
}

// fetch needs mu, as do the methods below it but fetchPages.
func (s *Source) fetch(j, failed *job) *job {
	j.kind, j.run, j.came = pagesJob, s.fetchPages, map[int]bool{}
	s.asked = append(s.asked[max(0, len(s.asked)-maxReach):], j.span)
	return s.submit(j, failed)
}

// fetchAhead stays quiet while anything fails: the source has enough to do.
func (s *Source) fetchAhead() {
	for s.current > 0 && s.config.TTL > 0 && !s.down && s.find((*job).isRefusedPages) == nil && s.running() < maxAhead {
		wanted, more := s.policy.ahead(s.scene())
		if !more {
			return
		}
		s.fetch(&job{span: wanted}, nil)
	}
}

func (s *Source) delivered(j *job, page int, got pageContent) {
	if j.span.has(page) {
		j.came[page] = true
	}
	// Under a limit the reader waits for the whole fetch, so that its requests do not depend on timing.
	if w := s.waiters[page]; w != nil {
		w.got = &got
		if _, limited := s.policy.(limiter); !limited {
			s.broadcast()
		}
	}
}

func (s *Source) fetchPages(j *job) error {
	began := time.Now()
	var took time.Duration
	beyond, err := s.remote.Pages(s.ctx, j.span.first, j.span.last, func(page paged.Page) {
		if took == 0 {
			took = time.Since(began)
		}
		s.keep(j, page)
	})
	if err != nil {
		return err
	}
	s.drop(func() (gone []int) {
		if s.latency = (s.latency + took) / 2; s.latency <= took/2 {
			s.latency = took
		}
		if beyond == 0 {
			return nil
		}
		s.sawEnd(beyond, began)
		for page := range s.copies {
			if page >= beyond && s.isHeld(page) {
				gone = append(gone, page)
			}
		}
		return gone
	})
	if j.missed {
		s.trim(j.span)
	} else {
		s.trim(span{})
	}
	return nil
}
