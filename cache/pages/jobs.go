package pages

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/larderfs/larder/internal/paged"
)

const (
	// maxIdleJobs bounds the fetches that wait for a failing source.
	maxIdleJobs = 16
	// retryPatience is how long an open waits to see whether a retry that is under way works.
	retryPatience = time.Second
	// stalePatience, and a few round trips, is how long it waits when it has an old copy to fall back on.
	stalePatience = 3 * time.Second
)

type jobKind int

const (
	pagesJob jobKind = iota
	countJob
	syncJob
)

// job is a fetch, from when it is wanted until it works. No reader's context drives it.
type job struct {
	kind jobKind
	run  func(*job) error

	span          span
	came          map[int]bool
	missed, warms bool

	running, done bool
	// parked says that only an open tries it again.
	parked bool
	// resume wakes a run that has paused.
	resume     chan struct{}
	attempts   int
	err        error
	tried, due time.Time
	// successes is the source's count of them when this first failed.
	successes int
}

func (j *job) owes(page int) bool   { return j.span.has(page) && !j.came[page] }
func (j *job) isRefusedPages() bool { return j.parked && j.kind == pagesJob }

// jobs is the fetches, and whether the source is failing. While it is, one job is tried every retry, and all others wait.
// All methods here but attempt and pause need mu.
type jobs struct {
	all       []*job
	down      bool
	failedAt  time.Time
	notBefore time.Time
	lastError error
	successes int
	timer     *time.Timer
}

func (js *jobs) find(wanted func(*job) bool) *job {
	if i := slices.IndexFunc(js.all, wanted); i >= 0 {
		return js.all[i]
	}
	return nil
}

func (js *jobs) remove(unwanted func(*job) bool) { js.all = slices.DeleteFunc(js.all, unwanted) }

func (js *jobs) running() (count int) {
	for _, j := range js.all {
		if j.running {
			count++
		}
	}
	return count
}

// submit adds a job, in place of a parked one if failed is not nil.
func (s *Source) submit(j, failed *job) *job {
	if failed != nil {
		j.attempts = failed.attempts
		s.remove(func(other *job) bool { return other == failed })
	}
	if len(s.all)-s.running() >= maxIdleJobs {
		// The first to fail stays, and goes on counting its attempts.
		if i := slices.IndexFunc(s.all[1:], func(j *job) bool { return !j.running && j.kind == pagesJob }); i >= 0 {
			s.all = slices.Delete(s.all, i+1, i+2)
		}
	}
	s.all = append(s.all, j)
	s.dispatch()
	return j
}

// dispatch starts the jobs whose time has come, and sets the timer for the next.
func (s *Source) dispatch() {
	if s.timer != nil {
		s.timer.Stop()
	}
	idle := slices.DeleteFunc(slices.Clone(s.all), func(j *job) bool { return j.running || j.parked })
	slices.SortStableFunc(idle, func(a, b *job) int { return a.due.Compare(b.due) })
	for _, j := range idle {
		if s.ctx.Err() != nil || s.isRetrying() {
			return
		}
		if wait := max(time.Until(j.due), time.Until(s.notBefore)); wait > 0 {
			s.timer = time.AfterFunc(wait, func() {
				s.mu.Lock()
				defer s.mu.Unlock()
				s.dispatch()
			})
			return
		}
		j.running, j.tried = true, time.Now()
		if j.resume != nil {
			close(j.resume)
			j.resume = nil
		} else {
			s.work.Go(func() { s.attempt(j) })
		}
	}
}

func (js *jobs) isRetrying() bool {
	return js.down && js.find(func(j *job) bool { return j.running && j.tried.After(js.failedAt) }) != nil
}

func (s *Source) attempt(j *job) {
	err := j.run(j)
	s.saveList()
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.ctx.Err() != nil:
	case err != nil:
		s.failed(j, err)
	default:
		j.running, j.done = false, true
		s.successes++
		s.remove(func(other *job) bool {
			return other == j || other.parked && other.kind != syncJob && (j.kind == pagesJob || other.kind == countJob)
		})
		s.reached(j.tried)
		s.dispatch()
		if j.kind == pagesJob && !j.warms {
			s.fetchAhead()
		}
		s.broadcast()
	}
}

// reached takes note that a request has worked.
func (s *Source) reached(asked time.Time) {
	if s.down && asked.After(s.failedAt) && !asked.Before(s.notBefore) {
		s.down = false
		s.dispatch()
		s.broadcast()
	}
}

// ownError is a failure that is not the source's, and that no retry would mend.
type ownError struct{ error }

func (s *Source) failed(j *job, err error) {
	_, own := errors.AsType[ownError](err)
	wait := paged.Wait(err)
	// Only the text: a socket's errno would mislead a reader.
	j.err, j.running, j.parked = errors.New(err.Error()), false, own || paged.Final(err)
	if j.attempts++; j.attempts == 1 {
		j.successes = s.successes
	}
	s.lastError = j.err
	s.tree.Mention(fmt.Errorf("pages/%s: %w", s.name, j.err))
	j.due = time.Now().Add(max(s.config.Retry, wait))
	switch {
	case j.parked:
		s.reached(j.tried)
	// A job that keeps failing while others work holds up nothing but itself. One that still runs may yet work.
	case s.down || wait > 0 || (j.successes == s.successes && (j.attempts == 1 || s.running() == 0)):
		s.down, s.failedAt = true, time.Now()
		if j.due.After(s.notBefore) {
			s.notBefore = j.due
		}
	}
	s.dispatch()
	s.broadcast()
}

// pause counts a failure in the middle of a long job, and returns when it may try again.
func (s *Source) pause(j *job, err error) error {
	resume := make(chan struct{})
	s.mu.Lock()
	j.resume = resume
	s.failed(j, err)
	s.mu.Unlock()
	select {
	case <-resume:
		return nil
	case <-s.ctx.Done():
		return s.ctx.Err()
	}
}

var errSlow = errors.New("the source is slow to answer")

// await waits until a job is done or has given enough, and fails promptly if the source is failing.
func (s *Source) await(ctx context.Context, j *job, hasOldCopy bool, enough func() bool) error {
	began, attempts := time.Now(), j.attempts
	for !j.done && !enough() {
		var deadline time.Time
		failure := errSlow
		switch {
		case j.attempts > attempts:
			return j.err
		case s.down && (!j.running || j.tried.After(s.failedAt)):
			if deadline, failure = began, s.lastError; s.isRetrying() && !hasOldCopy {
				deadline = began.Add(retryPatience)
			}
		case !j.running:
			return cmp.Or(j.err, s.lastError)
		case hasOldCopy && j.kind != syncJob:
			deadline = j.tried.Add(stalePatience + 3*s.latency)
		}
		if !deadline.IsZero() && !time.Now().Before(deadline) {
			return failure
		}
		if err := s.wait(ctx, deadline); err != nil {
			return err
		}
	}
	return nil
}
