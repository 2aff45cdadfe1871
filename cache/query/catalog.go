package query

import (
	"cmp"
	"container/list"
	"errors"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/larderfs/larder/cache/internal/inner"
	"github.com/larderfs/larder/cache/query/internal/lang"
)

// catalog knows a source's kept answers, and evicts the least recently used.
// Its lock is held across calls of the shelf, which never wait for the network.
type catalog struct {
	shelf  *inner.Shelf
	source string
	limit  usage

	mu     sync.Mutex
	loaded bool
	byID   map[string]*answer
	groups map[string]*group
	// byUse starts with the least recently used.
	byUse list.List
	used  usage
	pins  pins
}

// group holds the answers of one collection.
type group struct {
	traits  traits
	byQuery map[string]*answer
	index   lang.Index[*answer]
}

type usage struct{ queries, documents, memory int64 }

func (u *usage) add(a *answer, sign int64) {
	u.queries, u.documents, u.memory = u.queries+sign, u.documents+sign*a.Count, u.memory+sign*a.memory()
}

func (u usage) within(limit usage) bool {
	return u.queries <= limit.queries && u.documents <= limit.documents && u.memory <= limit.memory
}

func newCatalog(shelf, notes *inner.Shelf, source string, c Config, memory int64) *catalog {
	return &catalog{
		shelf: shelf, source: source, byID: map[string]*answer{}, groups: map[string]*group{}, pins: loadPins(notes),
		limit: usage{cmp.Or(int64(c.MaxQueries), math.MaxInt64), cmp.Or(c.MaxDocuments, math.MaxInt64), memory},
	}
}

// lock reads the shelf the first time, so that mounting does not wait for it.
func (c *catalog) lock() (unlock func()) {
	c.mu.Lock()
	if !c.loaded {
		c.loaded = true
		c.load()
	}
	return c.mu.Unlock
}

func (c *catalog) load() {
	var found []*answer
	_ = c.shelf.Each(func(item inner.Item) bool { // what cannot be read is asked for again
		a, err := loadAnswer(c.shelf, item)
		if err != nil || a.Source != c.source {
			_ = c.shelf.Delete(item.Key) // else it is passed over again at the next start
			return true
		}
		if item.Pinned != c.pins.holds(a.id) {
			_ = c.shelf.SetPinned(a.id, !item.Pinned) // likewise
		}
		found = append(found, a)
		return true
	})
	slices.SortFunc(found, func(a, b *answer) int { return cmp.Compare(a.Asked, b.Asked) })
	for _, a := range found {
		c.insert(a)
	}
	slices.SortFunc(found, func(a, b *answer) int { return cmp.Compare(a.Used, b.Used) })
	for _, a := range found {
		c.byUse.MoveToBack(a.use)
	}
	c.trim(nil, &Evicted{})
}

// insert replaces the answer to the same query, and all of a collection that has changed.
func (c *catalog) insert(a *answer) {
	var heirs []string
	if g := c.groups[a.Collection]; g != nil {
		if old := g.byQuery[a.query.Key()]; old != nil {
			heirs = c.pins.holdersOf(old.id)
			c.drop(old)
		}
		if g.traits != a.Traits {
			c.dropAll(g)
		}
	}
	g := c.groups[a.Collection]
	if g == nil {
		g = &group{traits: a.Traits, byQuery: map[string]*answer{}}
		c.groups[a.Collection] = g
	}
	c.byID[a.id], g.byQuery[a.query.Key()], a.use = a, a, c.byUse.PushBack(a)
	g.index.Add(a, a.query, a.Count)
	c.used.add(a, 1)
	for _, path := range heirs {
		_ = c.hold(path, append(slices.DeleteFunc(slices.Clone(c.pins.held[path]), c.lacks), a.id)) // its next run pins it again
	}
}

func (c *catalog) lacks(id string) bool { return c.byID[id] == nil }

func (c *catalog) drop(a *answer) {
	if c.lacks(a.id) {
		return
	}
	g := c.groups[a.Collection]
	g.index.Remove(a)
	if delete(g.byQuery, a.query.Key()); len(g.byQuery) == 0 {
		delete(c.groups, a.Collection)
	}
	delete(c.byID, a.id)
	c.byUse.Remove(a.use)
	c.used.add(a, -1)
	_ = c.shelf.Delete(a.id) // a store that takes no changes keeps it, and it is as true as before
}

func (c *catalog) dropAll(g *group) {
	for _, a := range g.byQuery {
		c.drop(a)
	}
}

// allowance is how many documents a new answer may have to be kept, or negative if none can be.
func (c *catalog) allowance(a *answer) int64 {
	defer c.lock()()
	var fixed usage
	fixed.add(a, 1)
	for id := range c.pins.counts {
		if pinned := c.byID[id]; pinned != nil && (pinned.Collection != a.Collection || pinned.query.Key() != a.query.Key()) {
			fixed.add(pinned, 1)
		}
	}
	if !fixed.within(c.limit) {
		return -1
	}
	return c.limit.documents - fixed.documents
}

// admit takes in an answer that is on the shelf, and adds what had to go for it to evicted.
func (c *catalog) admit(a *answer, evicted *Evicted) {
	defer c.lock()()
	a.Used = time.Now().UnixNano()
	c.insert(a)
	c.dropLost(evicted)
	c.trim(a, evicted)
}

func (c *catalog) trim(spared *answer, evicted *Evicted) {
	for next := c.byUse.Front(); next != nil && !c.used.within(c.limit); {
		a := next.Value.(*answer)
		if next = next.Next(); a != spared && !c.pins.holds(a.id) {
			c.evict(a, evicted)
		}
	}
}

func (c *catalog) evict(a *answer, evicted *Evicted) {
	evicted.Queries, evicted.Documents = append(evicted.Queries, a.Name), evicted.Documents+a.Count
	c.drop(a)
}

// noticeLost forgets the answers whose room the store has given to other data.
func (c *catalog) noticeLost(evicted *Evicted) {
	defer c.lock()()
	c.dropLost(evicted)
}

// dropLost stops early, since the store evicts in about the same order. One that it misses is noticed when it is opened.
func (c *catalog) dropLost(evicted *Evicted) {
	const enoughInARow = 8
	for next, kept := c.byUse.Front(), 0; next != nil && kept < enoughInARow; {
		a := next.Value.(*answer)
		if next = next.Next(); c.pins.holds(a.id) {
			continue
		}
		if _, err := c.shelf.Stat(a.id); errors.Is(err, inner.ErrNotKept) {
			c.evict(a, evicted)
			kept = 0
		} else {
			kept++
		}
	}
}

// touch counts a hit as a use, and returns the answers' names.
func (c *catalog) touch(answers []opened) (names []string) {
	defer c.lock()()
	for _, a := range answers {
		names, a.Used = append(names, a.Name), time.Now().UnixNano()
		c.byUse.MoveToBack(a.use)
		_ = c.shelf.SetNote(a.id, a.note()) // only the order of eviction after a restart is at stake
	}
	return names
}

// keeps says whether all these answers are there.
func (c *catalog) keeps(ids []string) bool {
	return !slices.ContainsFunc(ids, func(id string) bool {
		_, err := c.shelf.Stat(id)
		return err != nil
	})
}

func (c *catalog) discard(ids []string) {
	defer c.lock()()
	for _, id := range ids {
		if !c.lacks(id) {
			c.drop(c.byID[id])
		}
	}
}

// forget drops what some query files have asked for, now or before they were edited.
func (c *catalog) forget(collection string, evenPinned bool, matches func(name string) bool) {
	defer c.lock()()
	if g := c.groups[collection]; g != nil {
		for _, a := range g.byQuery {
			if matches(a.Name) && (evenPinned || !c.pins.holds(a.id)) {
				c.drop(a)
			}
		}
	}
}

// adopt makes a query's answer the file's own, if the file that asked for it is gone: it was probably renamed.
func (c *catalog) adopt(collection, name string, q *lang.Query, exists func(name string) bool) {
	defer c.lock()()
	if g := c.groups[collection]; g != nil {
		if a := g.byQuery[q.Key()]; a != nil && a.Name != name && !exists(a.Name) {
			a.Name = name
		}
	}
}
