package query

import (
	"cmp"
	"slices"

	"github.com/larderfs/larder/cache/query/internal/lang"
)

// want is what a run looks for in the catalog.
type want struct {
	collection string
	// version is the export's, or empty for any.
	version string
	query   *lang.Query
	usable  func(*answer) bool
}

// cover is the kept answers that hold all that a query needs, newest first. It must be closed.
type cover struct {
	answers []opened
	// own says that it is the answer to this very query.
	own bool
}

func (c cover) close() {
	for _, a := range c.answers {
		_ = a.item.Close() // it never fails
	}
}

// find returns a cover, or why there is none.
func (c *catalog) find(w want) (found cover, why string) {
	defer c.lock()()
	for {
		answers, why := c.search(w)
		if len(answers) == 0 {
			return cover{}, why
		}
		slices.SortFunc(answers, func(a, b *answer) int { return cmp.Compare(b.Asked, a.Asked) })
		found = cover{own: len(answers) == 1 && answers[0].query.Key() == w.query.Key()}
		for _, a := range answers {
			if item, err := c.shelf.Open(a.id); err == nil {
				found.answers = append(found.answers, opened{a, item})
			} else {
				c.drop(a)
			}
		}
		if len(found.answers) == len(answers) {
			return found, ""
		}
		found.close()
	}
}

func (c *catalog) search(w want) (answers []*answer, why string) {
	g := c.groups[w.collection]
	switch {
	case w.query.Class() == lang.Uncached:
		return nil, "its result can differ from run to run, so it is never cached"
	case g == nil:
		return nil, "no answer from this collection is cached"
	case w.version != "" && w.version != g.traits.Version:
		c.dropAll(g)
		return nil, "the export has changed"
	}
	own := g.byQuery[w.query.Key()]
	if own != nil && w.usable(own) {
		return []*answer{own}, ""
	}
	answers, why = g.index.Find(w.query, lang.Search[*answer]{Collated: g.traits.Collated, Single: g.traits.View, Usable: w.usable})
	switch {
	case len(answers) > 1 && slices.ContainsFunc(answers, func(a *answer) bool { return a.LacksID }):
		return nil, "the answers that cover it between them have documents without an _id"
	case len(answers) == 0 && own != nil:
		return nil, "its cached answer has expired"
	}
	return answers, why
}
