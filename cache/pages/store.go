package pages

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/larderfs/larder/cache/internal/inner"
	"github.com/larderfs/larder/cache/view"
	"github.com/larderfs/larder/internal/paged"
)

// pageNote is stored with a page.
type pageNote struct {
	Sum              uint64
	Fetched, Changed time.Time
	Edition          edition
	// Warmed keeps a page that the user asked for out of a policy's count.
	Warmed bool `json:",omitempty"`
}

// pageCopy describes the last copy of a page. It outlasts the copy, so that the size stays exact.
type pageCopy struct {
	pageNote
	size int64
	// held may be out of date: the shelf evicts without a word.
	held, pinned, reloaded bool
	// spare is the content, if the shelf had no room for it.
	spare []byte
}

func (c *pageCopy) info(name string) view.Info {
	if c == nil {
		return view.Info{Name: name}
	}
	return view.Info{Name: name, Size: c.size, Modified: c.Changed, Version: strconv.FormatUint(c.Sum, 36)}
}

// pageContent is a page for its reader.
type pageContent struct {
	*pageCopy
	content []byte
}

// store is the state of the pages that are kept. A pageCopy is never changed, only replaced.
type store struct {
	copies map[int]*pageCopy
	// counted is the held pages that a policy may drop.
	counted map[int]bool
	// spares is the pages that are in memory, oldest first.
	spares     []int
	spareBytes int64
	// pins is the keys that were pinned before they were fetched.
	pins map[string]bool
}

func newStore() store {
	return store{copies: map[int]*pageCopy{}, counted: map[int]bool{}, pins: map[string]bool{}}
}

func (s *Source) pageKey(page int) string { return s.pagePrefix + strconv.Itoa(page) }

// restore finds the pages of earlier mounts, and deletes what other settings left under this name.
func (s *Source) restore() {
	_ = s.shelf.Each(func(item inner.Item) bool { // what is not found is fetched again
		name, mine := strings.CutPrefix(item.Key, s.pagePrefix)
		if !mine && !slices.Contains(s.mirror.Keys(), item.Key) {
			_ = s.shelf.Delete(item.Key) // it is never read
		}
		c := pageCopy{size: item.Size, held: true, pinned: item.Pinned}
		if page, err := strconv.Atoi(name); mine && err == nil && json.Unmarshal(item.Note, &c.pageNote) == nil {
			s.mu.Lock()
			defer s.mu.Unlock()
			s.setCopy(page, &c)
			if s.list.Known = max(s.list.Known, page); c.Edition.Number > s.list.Edition.Number { // the list's state was evicted
				s.list.Edition, s.list.Checked = c.Edition, c.Fetched
			}
		}
		return true
	})
}

// setCopy needs mu, as do the methods down to keep.
func (s *Source) setCopy(page int, c *pageCopy) {
	if old := s.copies[page]; old != nil && old.spare != nil {
		s.spareBytes -= old.size
		s.spares = slices.DeleteFunc(s.spares, func(p int) bool { return p == page })
	}
	s.copies[page] = c
	delete(s.counted, page)
	if _, limited := s.policy.(limiter); limited && c.held && !c.pinned && !c.Warmed {
		s.counted[page] = true
	}
	if c.spare != nil {
		s.spares, s.spareBytes = append(s.spares, page), s.spareBytes+c.size
		for len(s.spares) > 1 && s.spareBytes > inner.Of(s.tree).Memory()/64 {
			s.lose(s.spares[0])
		}
	}
}

func (s *Source) amend(page int, change func(*pageCopy)) {
	if old := s.copies[page]; old != nil {
		c := *old
		change(&c)
		s.setCopy(page, &c)
	}
}

func (s *Source) lose(page int) {
	s.amend(page, func(c *pageCopy) { c.held, c.pinned, c.Warmed, c.spare = false, false, false, nil })
}

func (s *Source) isHeld(page int) bool { return s.copies[page] != nil && s.copies[page].held }

func (s *Source) isCurrent(page int) bool {
	c := s.copies[page]
	return s.isHeld(page) && c.Edition.Number == s.list.Edition.Number && s.isFresh(c.Fetched)
}

// verify notices that the shelf has evicted a page.
func (s *Source) verify(page int) {
	if s.isHeld(page) && s.copies[page].spare == nil {
		if _, err := s.shelf.Stat(s.pageKey(page)); err != nil {
			s.lose(page)
		}
	}
}

// read lets go of mu meanwhile. It fails if the page is no longer held.
func (s *Source) read(page int) (pageContent, bool) {
	for s.isHeld(page) {
		c := s.copies[page]
		if c.spare != nil {
			return pageContent{c, c.spare}, true
		}
		s.mu.Unlock()
		note, content, err := s.shelf.Get(s.pageKey(page))
		stored := pageCopy{size: int64(len(content))}
		if err == nil {
			err = json.Unmarshal(note, &stored.pageNote)
		}
		s.mu.Lock()
		if err == nil {
			return pageContent{&stored, content}, true
		}
		if s.copies[page] == c {
			s.lose(page)
			for near := max(1, page-maxReach); near <= page+maxReach; near++ { // they were stored together
				s.verify(near)
			}
		}
	}
	return pageContent{}, false
}

func render(items []string) []byte {
	if len(items) == 0 {
		return []byte("[]\n")
	}
	return []byte("[\n" + strings.Join(items, ",\n") + "\n]\n")
}

// keep stores a page, and hands it to those who wait for it.
func (s *Source) keep(j *job, page paged.Page) {
	content := render(page.Items)
	sum := sha256.Sum256(content)
	c := &pageCopy{size: int64(len(content)), held: true}
	c.pageNote = pageNote{Sum: binary.BigEndian.Uint64(sum[:]), Fetched: page.List.Asked, Changed: page.List.Asked, Warmed: j.warms}
	key := s.pageKey(page.Number)

	s.storing.Lock()
	defer s.storing.Unlock()
	s.mu.Lock()
	s.sawPage(page.Number)
	_, limited := s.policy.(limiter)
	unwanted := !j.span.has(page.Number) && (limited || s.isCurrent(page.Number))
	if s.list.Edition.matches(page.List) || page.List.Total == paged.Unknown {
		c.Edition = s.list.Edition
	}
	c.pinned, c.reloaded = s.list.Pinned || s.pins[key], j.attempts > 0
	if old := s.copies[page.Number]; old != nil {
		c.pinned, c.reloaded, c.Warmed = c.pinned || old.pinned, c.reloaded || old.held, c.Warmed || old.Warmed
		if old.Sum == c.Sum {
			c.Changed = old.Changed
		}
	}
	s.mu.Unlock()
	if unwanted {
		return
	}

	note, err := json.Marshal(c.pageNote)
	if err == nil {
		err = s.shelf.Put(key, note, content)
	}
	if err == nil && c.pinned {
		err = s.shelf.SetPinned(key, true)
	}
	if err != nil {
		c.spare, c.pinned = content, false
		_ = s.shelf.Delete(key) // or the next mount finds an older copy, and knows its age
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	s.setCopy(page.Number, c)
	s.delivered(j, page.Number, pageContent{c, content})
}

// drop deletes the pages that choose names. That is called with mu.
func (s *Source) drop(choose func() []int) {
	s.storing.Lock()
	defer s.storing.Unlock()
	s.mu.Lock()
	pages := choose()
	for _, page := range pages {
		s.lose(page)
	}
	s.mu.Unlock()
	for _, page := range pages {
		_ = s.shelf.Delete(s.pageKey(page)) // the shelf notes a failure, and evicts the page in time
	}
}

// trim drops what the policy has no place for. It follows only a success, so that an outage costs no page.
func (s *Source) trim(missed span) {
	if limiter, limited := s.policy.(limiter); limited {
		s.drop(func() []int {
			if s.current == 0 {
				return nil
			}
			return limiter.surplus(s.scene(), slices.Sorted(maps.Keys(s.counted)), missed)
		})
	}
}
