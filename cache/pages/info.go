package pages

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/larderfs/larder/cache/view"
	"github.com/larderfs/larder/internal/paged"
)

const recently = time.Minute

// report is info.json.
type report struct {
	Total        *int   `json:"total"`
	Pages        int    `json:"pages"`
	PageSize     int    `json:"page_size"`
	Policy       Policy `json:"policy"`
	Current      int    `json:"current"`
	Hits         int64  `json:"hits"`
	Misses       int64  `json:"misses"`
	Waits        int64  `json:"waits"`
	Requests     int64  `json:"requests"`
	Reconnecting bool   `json:"reconnecting"`
	Error        string `json:"error"`

	Learnt paged.Learnt `json:"learnt"`
	Ranges []string     `json:"ranges"`
	Cached []pageReport `json:"cached"`
}

type pageReport struct {
	Page             int  `json:"page"`
	Loading          bool `json:"loading"`
	RecentlyReloaded bool `json:"recently_reloaded"`
	Attempts         int  `json:"attempts"`
	Stale            bool `json:"stale"`
}

// openInfo keeps the time while the content is the same, or tar would take the file for one that is being written.
func (s *Source) openInfo() (view.File, error) {
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", "  ")
	if err := encoder.Encode(s.report()); err != nil {
		return nil, err
	}
	version := fmt.Sprintf("%x", sha256.Sum256(text.Bytes()))
	s.mu.Lock()
	defer s.mu.Unlock()
	if version != s.reported.Version {
		s.reported = view.Info{Name: infoName, Modified: time.Now(), Version: version}
	}
	return view.Bytes(s.reported, text.Bytes()), nil
}

func (s *Source) report() report {
	s.restored.Do(s.restore)
	s.verifyAll()
	_, mirrored, _ := s.keptItems()
	s.mu.Lock()
	defer s.mu.Unlock()
	r := report{
		Pages: s.listed(), PageSize: s.config.PageSize, Policy: s.config.Policy, Current: s.current,
		Hits: s.hits, Misses: s.misses, Waits: s.waits, Requests: s.remote.Requests(),
		Error: mirrored.Warning, Learnt: s.list.Learnt, Ranges: []string{}, Cached: s.reportPages(),
	}
	if s.hasTotal() {
		r.Total = new(s.list.Edition.Total)
	}
	for _, held := range mirrored.Ranges {
		r.Ranges = append(r.Ranges, held.String())
	}
	var latest time.Time
	for _, j := range s.all {
		if j.err != nil && j.due.After(latest) {
			r.Error, latest = j.err.Error(), j.due
		}
		r.Reconnecting = r.Reconnecting || j.err != nil && !j.parked
	}
	if s.down {
		r.Reconnecting, r.Error = true, s.lastError.Error()
	}
	return r
}

// verifyAll takes mu for a page at a time, so that a long list holds up no turn.
func (s *Source) verifyAll() {
	s.mu.Lock()
	pages := slices.Collect(maps.Keys(s.copies))
	s.mu.Unlock()
	for _, page := range pages {
		s.mu.Lock()
		s.verify(page)
		s.mu.Unlock()
	}
}

// reportPages has the pages that are held, on their way, or failing. It needs mu.
func (s *Source) reportPages() []pageReport {
	pages := map[int]pageReport{}
	for page, c := range s.copies {
		if c.held {
			pages[page] = pageReport{RecentlyReloaded: c.reloaded && time.Since(c.Fetched) < recently, Stale: !s.isCurrent(page)}
		}
	}
	for _, j := range s.all {
		for page := j.span.first; j.kind == pagesJob && page <= j.span.last && !s.isPastEnd(page); page++ {
			// A page that came counts as loading until the fetch has made room for it.
			if j.running || j.owes(page) && j.attempts > 0 {
				p := pages[page]
				p.Loading, p.Attempts = p.Loading || j.running, max(p.Attempts, j.attempts)
				pages[page] = p
			}
		}
	}
	reports := make([]pageReport, 0, len(pages))
	for _, page := range slices.Sorted(maps.Keys(pages)) {
		p := pages[page]
		p.Page = page
		reports = append(reports, p)
	}
	return reports
}
