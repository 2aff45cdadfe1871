package pages

import (
	"flag"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/larderfs/larder/cache/rangle"
	"github.com/larderfs/larder/cache/tree"
	h "github.com/larderfs/larder/test/internal/harness"
)

var (
	chartPath = flag.String("chart", "", "where the simulation writes its chart")
	weekSeed  = flag.Uint64("week", 5, "the seed of the simulation")
)

const hoursInAWeek = 7 * 24

// series is a client's items, hour by hour.
type series struct {
	name          string
	moved, stored []int
}

func (s *series) add(moved, stored int) {
	if len(s.moved) > 0 {
		moved += s.moved[len(s.moved)-1]
	}
	s.moved, s.stored = append(s.moved, moved), append(s.stored, stored)
}

// plainClient fetches every range that it does not hold yet, a merged one too.
type plainClient struct{ ranges []rangle.Range }

func (c *plainClient) sync(cards []card) (moved, stored int) {
	var times []rangle.Time
	for _, card := range cards {
		times = append(times, rangle.Number(int64(card.modified)))
	}
	next := rangle.Ranges(slices.Values(times), c.ranges, rangle.DefaultOptions())
	for i := range next {
		r := &next[i]
		if r.Open {
			r.To, r.Open = slices.MaxFunc(times, rangle.Time.Compare), false
		}
		if !slices.Contains(c.ranges, *r) {
			r.Count = 0
			for _, at := range times {
				if at.Compare(r.From) > 0 && at.Compare(r.To) <= 0 {
					r.Count++
				}
			}
			moved += r.Count
		}
		stored += r.Count
	}
	c.ranges = next
	return moved, stored
}

// planDay spreads a day's changes over its hours.
func planDay(s *server, random *rand.Rand) (hours [24][]func()) {
	plan := func(count int, change func()) {
		for range count {
			hour := random.IntN(len(hours))
			hours[hour] = append(hours[hour], change)
		}
	}
	plan(random.IntN(len(s.cards)/50+1), func() { s.cards[random.IntN(len(s.cards))].modified = s.tick() })
	plan(20+random.IntN(81), s.add)
	plan(2+random.IntN(4), func() {
		i := random.IntN(len(s.cards))
		s.cards = slices.Delete(s.cards, i, i+1)
	})
	return hours
}

func itemsInRanges(f folder) (items int) {
	for _, held := range f.info().Ranges {
		count, err := strconv.Atoi(held[strings.LastIndex(held, ":")+1:])
		h.Check(f.t, err)
		items += count
	}
	return items
}

func TestAWeekOfHourlySyncs(t *testing.T) {
	random := rand.New(rand.NewPCG(*weekSeed, 0))
	s := serve(t, 10_000, quirks{})
	random.Shuffle(len(s.cards), func(i, j int) { s.cards[i], s.cards[j] = s.cards[j], s.cards[i] })
	f := open(t, newTree(t, tree.Options{}), s.syncSettings())
	everything, plain, larder := &series{name: "Fetching everything"}, &series{name: "Plain ranges"}, &series{name: "Larder"}
	var client plainClient
	var day [24][]func()
	for hour := range hoursInAWeek + 1 {
		everything.add(len(s.cards), len(s.cards))
		plain.add(client.sync(s.cards))
		larder.add(movedBy(f, s), itemsInRanges(f))
		s.change(func() {
			if hour%24 == 0 {
				day = planDay(s, random)
			}
			for _, change := range day[hour%24] {
				change()
			}
		})
	}
	for _, line := range []*series{everything, plain, larder} {
		t.Logf("%s: %d moved, %d stored", line.name, line.moved[hoursInAWeek], line.stored[hoursInAWeek])
	}
	t.Logf("Larder sent %d requests", len(s.requests()))
	if moved := larder.moved[hoursInAWeek]; moved > 14_000 {
		t.Errorf("Larder moved %d items", moved)
	}
	h.Equal(t, "items stored", slices.Equal(larder.stored, everything.stored), true)
	if *chartPath != "" {
		h.Write(t, *chartPath, chart(everything, plain, larder))
	}
}
