package query

import (
	"errors"
	"maps"
	"path"
	"slices"
	"strings"

	"go.mongodb.org/mongo-driver/v2/bson"

	"github.com/larderfs/larder/cache/internal/inner"
	"github.com/larderfs/larder/cache/tree"
)

const pinsKey = "pins"

// pins says which query files and folders are pinned. A file holds the answers that its last run used.
type pins struct {
	shelf *inner.Shelf
	// held has the answers for each pinned path, and counts the paths for each such answer.
	held   map[string][]string
	counts map[string]int
}

type pinList struct{ Pins []pin }

type pin struct {
	Path    string
	Answers []string
}

func loadPins(shelf *inner.Shelf) pins {
	p := pins{shelf: shelf, held: map[string][]string{}, counts: map[string]int{}}
	var stored pinList
	if _, content, err := shelf.Get(pinsKey); err == nil && bson.Unmarshal(content, &stored) == nil {
		for _, pin := range stored.Pins {
			p.held[pin.Path] = pin.Answers
			for _, id := range pin.Answers {
				p.counts[id]++
			}
		}
	}
	return p
}

func (p pins) save() error {
	if len(p.held) == 0 {
		return p.shelf.Delete(pinsKey)
	}
	var stored pinList
	for path, answers := range p.held {
		stored.Pins = append(stored.Pins, pin{path, answers})
	}
	return putPinned(p.shelf, pinsKey, nil, encode(stored))
}

func (p pins) holds(id string) bool { return p.counts[id] > 0 }

func (p pins) holdersOf(id string) (paths []string) {
	for path, answers := range p.held {
		if slices.Contains(answers, id) {
			paths = append(paths, path)
		}
	}
	return paths
}

func (p pins) has(path string) bool {
	_, found := p.held[path]
	return found
}

func (p pins) isAbove(at string) bool { return at != "" && (p.has("") || p.has(path.Dir(at))) }

func (c *catalog) isPinned(path string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.pins.has(path) || c.pins.isAbove(path)
}

// pin marks a path, whose answers are held from its next run on.
func (c *catalog) pin(path string) error {
	defer c.lock()()
	return c.hold(path, c.pins.held[path])
}

// unpin undoes the pins at and below a path.
func (c *catalog) unpin(top string) (err error) {
	defer c.lock()()
	if c.pins.isAbove(top) {
		return tree.ErrPinnedAbove
	}
	return c.release(func(path string) bool { return top == "" || path == top || strings.HasPrefix(path, top+"/") })
}

// unpinGone undoes the pins of query files that were deleted.
func (c *catalog) unpinGone(exists func(path string) bool) {
	defer c.lock()()
	_ = c.release(func(path string) bool { return strings.Contains(path, "/") && !exists(path) }) // tried again at the next miss
}

func (c *catalog) release(matches func(path string) bool) (err error) {
	before := len(c.pins.held)
	for _, path := range slices.Collect(maps.Keys(c.pins.held)) {
		if matches(path) {
			err = errors.Join(err, c.count(c.pins.held[path], -1))
			delete(c.pins.held, path)
		}
	}
	if len(c.pins.held) == before {
		return nil
	}
	return errors.Join(err, c.pins.save())
}

// holdIfPinned moves a query file's pin to the answers of its latest run.
func (c *catalog) holdIfPinned(path string, ids []string) error {
	defer c.lock()()
	if !c.pins.has(path) && !c.pins.isAbove(path) {
		return nil
	}
	return c.hold(path, ids)
}

func (c *catalog) hold(path string, ids []string) error {
	before, had := c.pins.held[path]
	if had && slices.Equal(before, ids) {
		return nil
	}
	c.pins.held[path] = ids
	return errors.Join(c.count(ids, 1), c.count(before, -1), c.pins.save())
}

func (c *catalog) count(ids []string, step int) (failures error) {
	for _, id := range ids {
		if c.pins.counts[id] += step; c.pins.counts[id] == 0 {
			delete(c.pins.counts, id)
		}
		if err := c.shelf.SetPinned(id, c.pins.holds(id)); !errors.Is(err, inner.ErrNotKept) {
			failures = errors.Join(failures, err)
		}
	}
	return failures
}
