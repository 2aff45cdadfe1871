package query

import (
	"context"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/larderfs/larder/cache/internal/inner"
	"github.com/larderfs/larder/cache/view"
)

const (
	collectionsKey = "collections"
	// listPatience is how long a listing waits for the source when there is an older one to show.
	listPatience = 2 * time.Second
)

// collections remembers a source's collections, so that they stay listed offline.
type collections struct {
	db    database
	shelf *inner.Shelf
	tasks *tasks

	mu     sync.Mutex
	names  []string
	known  bool
	saved  bool
	asking *asking
}

type asking struct {
	done chan struct{}
	err  error
}

func loadCollections(db database, shelf *inner.Shelf, tasks *tasks) *collections {
	c := &collections{db: db, shelf: shelf, tasks: tasks}
	if identity, names, err := shelf.Get(collectionsKey); err == nil && string(identity) == db.identity() {
		c.names, c.known, c.saved = strings.FieldsFunc(string(names), func(r rune) bool { return r == '/' }), true, true
	}
	return c
}

// list returns a sorted slice that must not be changed.
func (c *collections) list() (names []string, known bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.names, c.known
}

func (c *collections) has(name string) bool {
	names, _ := c.list()
	_, found := slices.BinarySearch(names, name)
	return found
}

// update fails only if there is no list at all.
func (c *collections) update(ctx context.Context) error {
	if _, known := c.list(); !known {
		return c.refresh(ctx)
	}
	brief, cancel := context.WithTimeout(ctx, listPatience)
	defer cancel()
	_ = c.refresh(brief) // the older list serves
	return ctx.Err()
}

// refresh asks the source, and goes on doing so after ctx has ended.
func (c *collections) refresh(ctx context.Context) error {
	c.mu.Lock()
	a := c.asking
	if a == nil {
		a = &asking{done: make(chan struct{})}
		c.asking = a
		c.tasks.start(func(ctx context.Context) {
			names, err := c.db.collections(ctx)
			c.finish(names, err)
		})
	}
	c.mu.Unlock()
	select {
	case <-a.done:
		return a.err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (c *collections) finish(names []string, err error) {
	names = slices.DeleteFunc(names, func(name string) bool { return !view.IsName(name) })
	slices.Sort(names)
	names = slices.Compact(names)
	c.mu.Lock()
	defer c.mu.Unlock()
	if err == nil && (!c.saved || !slices.Equal(names, c.names)) {
		c.names, c.known = names, true
		c.saved = putPinned(c.shelf, collectionsKey, []byte(c.db.identity()), []byte(strings.Join(names, "/"))) == nil
	}
	c.asking.err = err
	close(c.asking.done)
	c.asking = nil
}

func putPinned(shelf *inner.Shelf, key string, note, content []byte) error {
	if err := shelf.Put(key, note, content); err != nil {
		return err
	}
	return shelf.SetPinned(key, true)
}
