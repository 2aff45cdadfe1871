package pages

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"net/url"
	"slices"
	"testing"
	"time"

	"github.com/larderfs/larder/cache/pages"
	"github.com/larderfs/larder/cache/tree"
)

var seeds = flag.Int("seeds", 90, "how many cases each property test tries")

func oneOf[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

func randomQuirks(random *rand.Rand) quirks {
	q := quirks{
		style:   oneOf(random, "", "", "", "", "offset", "link", "numbered", "cursor", "url"),
		fromOne: oneOf(random, 0, 0, 0, 1, 1, 200, 400, 404),
		pastEnd: oneOf(random, 0, 0, 204, 400, 404),
		noTotal: random.IntN(3) == 0, wrapped: random.IntN(3) == 0,
	}
	switch random.IntN(6) {
	case 0, 1:
		q.capAt = oneOf(random, 1+random.IntN(70), 10, 12, 24, 50, 100)
	case 2:
		q.fixed = oneOf(random, 2+random.IntN(40), 12, 20, 30)
	case 3:
		q.refuseOver = oneOf(random, 20, 50, 100)
	}
	return q
}

func eachSeed(t *testing.T, count int, try func(*testing.T, *tree.Tree, *rand.Rand)) {
	store := newTree(t, tree.Options{})
	for seed := range count {
		t.Run(fmt.Sprint(seed), func(t *testing.T) { try(t, store, rand.New(rand.NewPCG(uint64(seed), 5))) })
	}
}

func TestPageNHoldsExactlyItsItems(t *testing.T) {
	eachSeed(t, *seeds, func(t *testing.T, store *tree.Tree, random *rand.Rand) {
		count := oneOf(random, random.IntN(30), random.IntN(400), random.IntN(400), 12*random.IntN(30), 10*random.IntN(30))
		s := serve(t, count, randomQuirks(random))
		c := s.settings()
		c.Policy = oneOf(random, pages.Adaptive, pages.Forward, pages.History)
		c.PageSize, c.CachePages = oneOf(random, 12, 12, 12, 1+random.IntN(20)), oneOf(random, 8, 8, random.IntN(12))
		c.TTL = oneOf(random, time.Hour, time.Hour, time.Hour, time.Millisecond, 0)
		if random.IntN(3) == 0 && s.fixed == 0 && (s.style == "" || s.style == "numbered") {
			c.FirstPage = new(min(s.fromOne, 1))
		}
		defer func() {
			if t.Failed() {
				t.Logf("%d items, %+v\n%+v\n%.1500s", count, s.quirks, c, s.asked())
			}
		}()
		f, last := open(t, store, c), (count+c.PageSize-1)/c.PageSize
		for page, step, turns := 1+random.IntN(last+1), 1, 25; turns > 0; turns-- {
			if page > last {
				f.wantNoPage(page)
			} else {
				f.wantPage(page, s.page(page, c.PageSize))
			}
			switch page += step; random.IntN(12) {
			case 0:
				step = -step
			case 1, 2:
				page = 1 + random.IntN(last+3)
			case 3:
				if listed := len(f.list()) - 2; !s.noTotal && count > 0 && listed != last || listed > last+1 {
					t.Fatalf("%d pages are listed, of %d", listed, last)
				}
			case 4:
				f.settled()
			}
			page = max(page, 1)
		}
		if got := f.lines(); !slices.Equal(got, s.items()) {
			t.Errorf("items.jsonl has %d lines, or another order", len(got))
		}
	})
}

func (s *server) syncSettings() pages.Config {
	c := s.settings()
	c.ID, c.Modified, c.FromParam, c.ToParam, c.FromInclusive, c.TTL = "core.id", "core.at", "after", "until", s.inclusive, 0
	return c
}

// stir makes one change. It needs mu.
func (s *server) stir(random *rand.Rand) {
	if len(s.cards) == 0 {
		s.add()
		return
	}
	switch i := random.IntN(len(s.cards)); random.IntN(4) {
	case 0:
		s.add()
	case 1:
		s.cards = slices.Insert(s.cards, i, card{s.tick(), s.clock})
	case 2:
		s.cards = slices.Delete(s.cards, i, i+1)
	default:
		s.cards[i].modified = s.tick()
	}
}

func TestTheMirrorIsExactAfterAnyChange(t *testing.T) {
	eachSeed(t, *seeds/3, func(t *testing.T, store *tree.Tree, random *rand.Rand) {
		q := randomQuirks(random)
		q.order, q.dates, q.inclusive = oneOf(random, "", "modified", "newest", "hash"), random.IntN(3) == 0, random.IntN(3) == 0
		s := serve(t, oneOf(random, random.IntN(20), random.IntN(700)), q)
		c := s.syncSettings()
		c.MaxChunks, c.Retry = oneOf(random, 5, 5, 1, 2), time.Millisecond
		defer func() {
			if t.Failed() {
				t.Logf("%+v\n%.2500s", s.quirks, s.asked())
			}
		}()
		f := open(t, store, c)
		for range 6 {
			if stirs := random.IntN(4); random.IntN(2) == 0 {
				s.change(func() {
					s.after = func(url.Values) {
						for ; stirs > 0 && random.IntN(2) == 0; stirs-- {
							s.stir(random)
						}
					}
				})
				_, _ = f.read("items.jsonl") // only the next sync is of a quiet source
				s.change(func() { s.after = nil })
				f.await("connected", func(i info) bool { return !i.Reconnecting })
			}
			f.wantMirror(s.items())
			if i := f.info(); i.Error != "" || len(i.Ranges) > c.MaxChunks {
				t.Fatalf("info.json: %+v", i)
			}
			s.change(func() {
				for range oneOf(random, 0, 1, 5, 40) {
					s.stir(random)
				}
			})
		}
	})
}
