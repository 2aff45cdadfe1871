package origin

import (
	"errors"
	"fmt"
	"path"
	"syscall"
	"time"

	"github.com/larderfs/larder/cache/internal/inner"
	"github.com/larderfs/larder/cache/tree"
)

// tendPause is how long a pin that may not be whole waits for the next look.
var tendPause = time.Minute

// tendLater has a pinned file or folder fetched again, one at a time.
func (s *Source) tendLater(path string) {
	p := &s.pins
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.due[path] = true; p.tending {
		return
	}
	p.tending = s.background(func() {
		for path, found := p.nextDue(); found && s.ctx.Err() == nil; path, found = p.nextDue() {
			if err := s.tend(path); err != nil && !errors.Is(err, syscall.ENOENT) && s.ctx.Err() == nil {
				s.mention(fmt.Errorf("cannot keep %q local: %w", path, err))
				p.retryLater(path, s.tendLater)
			}
		}
	})
}

func (p *pins) retryLater(path string, tend func(path string)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.failed == nil {
		p.failed = map[string]bool{}
		time.AfterFunc(tendPause, func() {
			p.mu.Lock()
			failed := p.failed
			p.failed = nil
			p.mu.Unlock()
			for path := range failed {
				tend(path)
			}
		})
	}
	p.failed[path] = true
}

func (p *pins) nextDue() (_ string, found bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for path := range p.due {
		delete(p.due, path)
		return path, true
	}
	p.tending = false
	return "", false
}

func (s *Source) tend(name string) error {
	f, err := s.known(s.ctx, name)
	if err != nil || !s.pins.covers(name) {
		return err
	}
	if !f.Folder {
		if state, err := s.stateOf(name, f); err == nil && state == tree.Cached {
			return s.settle(name, f)
		}
		return s.Warm(s.ctx, name)
	}
	entries, err := s.List(s.ctx, name)
	for _, e := range entries {
		s.tendLater(path.Join(name, e.Name))
	}
	if _, changed := s.pins.relisted.LoadAndDelete(name); changed { // each look passes over all facts
		err = errors.Join(err, s.releaseVanished(name))
	}
	return err
}

// releaseVanished looks at each pinned name in a folder, which is how one that has left its listing is noticed.
func (s *Source) releaseVanished(folder string) error {
	return each(s.facts.shelf, func(item inner.Item) error {
		if item.Pinned && item.Key != "" && parentOf(item.Key) == folder {
			s.recall(item.Key)
		}
		return s.ctx.Err()
	})
}
