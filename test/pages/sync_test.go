package pages

import (
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/larderfs/larder/cache/tree"
	h "github.com/larderfs/larder/test/internal/harness"
)

var rangeSync = []string{`id = "core.id"`, `modified = "core.at"`, `from-param = "after"`, `to-param = "until"`}

// movedBy syncs, checks the mirror, and returns how many items that moved.
func movedBy(f folder, s *server) int {
	f.t.Helper()
	before := s.itemsMoved()
	f.wantMirror(s.items())
	return s.itemsMoved() - before
}

func TestRangesAreMergedFromWhatIsHeld(t *testing.T) {
	s := serve(t, 0, quirks{order: "hash"})
	m, f := mount(t, s.url, append(rangeSync, `ttl = "0s"`)...)
	for _, times := range [][]int{{0, 10}, {11, 20}, {22, 23, 30}, {32, 40}, {42, 50}} {
		s.change(func() {
			for _, at := range times {
				s.cards = append(s.cards, card{100 + at, at})
			}
		})
		f.wantMirror(s.items())
	}
	h.Equal(t, "ranges", fmt.Sprint(f.info().Ranges), "[0-10:2 10-20:2 20-30:3 30-40:2 40-50:2]")
	m.Remount()
	s.change(func() { s.cards[slices.Index(s.cards, card{122, 22})].modified = 52 })
	if moved := movedBy(f, s); moved > 7 {
		t.Errorf("one change moved %d items", moved)
	}
	h.Equal(t, "ranges", fmt.Sprint(f.info().Ranges), "[0-10:2 10-20:2 20-40:4 40-50:2 50-52:1]")
}

func TestChangesThatNoNewerTimeShowsAreFoundByCounts(t *testing.T) {
	store := newTree(t, tree.Options{})
	for name, change := range map[string]func(*server){
		"nothing":                    func(*server) {},
		"a deletion":                 func(s *server) { s.cards = slices.Delete(s.cards, 700, 701) },
		"the newest is deleted":      func(s *server) { s.cards = s.cards[:len(s.cards)-1] },
		"a tie with the last":        func(s *server) { s.cards = append(s.cards, card{9999, s.clock}) },
		"a tie with a boundary":      func(s *server) { s.cards = append(s.cards, card{9999, 2000}) },
		"raised to the last":         func(s *server) { s.cards[2003].modified = s.clock },
		"raised, then a newer one":   func(s *server) { s.cards[2003].modified = s.clock; s.add() },
		"before the first":           func(s *server) { s.cards = append(s.cards, card{9999, -5}) },
		"in and out of other ranges": func(s *server) { s.cards[5] = card{9999, 2002} },
	} {
		for _, inclusive := range []bool{false, true} {
			t.Run(fmt.Sprint(name, inclusive), func(t *testing.T) {
				s := serve(t, 2000, quirks{inclusive: inclusive, dates: inclusive})
				f := open(t, store, s.syncSettings())
				f.wantMirror(s.items())
				s.change(func() {
					for range 10 {
						s.add()
					}
				})
				f.wantMirror(s.items())
				s.change(func() { change(s) })
				if moved := movedBy(f, s); moved > 40 {
					t.Errorf("%d items moved", moved)
				}
			})
		}
	}
}

func TestItemsThatMoveDuringAScanAreNotSkipped(t *testing.T) {
	store := newTree(t, tree.Options{})
	for name, change := range map[string]func(*server){
		"modified":             func(s *server) { s.cards[3].modified = s.tick() },
		"modified, then added": func(s *server) { s.cards[3].modified = s.tick(); s.add() },
		"deleted":              func(s *server) { s.cards = slices.Delete(s.cards, 3, 9) },
		"deleted and added":    func(s *server) { s.cards[3] = card{s.tick(), s.clock} },
	} {
		for _, order := range []string{"", "modified", "newest"} {
			t.Run(name+order, func(t *testing.T) {
				s := serve(t, 1000, quirks{capAt: 100, order: order})
				s.after = func(url.Values) {
					if len(s.log) == 6 || len(s.log) == 8 {
						change(s)
					}
				}
				if moved := movedBy(openAndSync(t, store, s), s); moved > 10 || s.itemsMoved() > 1600 {
					t.Errorf("%d items moved in all, %d of them at the next sync", s.itemsMoved(), moved)
				}
			})
		}
	}
}

func TestADeletionWhileLinksAreFollowedHidesNoItem(t *testing.T) {
	s := serve(t, 100, quirks{style: "link", capAt: 10})
	s.after = func(url.Values) {
		if len(s.log) == 4 {
			s.cards = s.cards[1:]
		}
	}
	openAndSync(t, newTree(t, tree.Options{}), s)
}

func openAndSync(t *testing.T, store *tree.Tree, s *server) folder {
	f := open(t, store, s.syncSettings())
	got := f.lines()
	slices.Sort(got)
	if want := slices.Sorted(slices.Values(s.items())); !slices.Equal(got, want) {
		t.Errorf("the first sync gave %d items, want %d others", len(got), len(want))
	}
	return f
}

func TestAnOrderThatDiffersEachTimeIsMirrored(t *testing.T) {
	s := serve(t, 400, quirks{capAt: 50, order: "random"})
	openAndSync(t, newTree(t, tree.Options{}), s)
}

func TestFiltersThatDoNotFitAreNamedAndDoNoHarm(t *testing.T) {
	store := newTree(t, tree.Options{})
	for setting, q := range map[string]quirks{"-param`": {lax: true}, "`to-param`": {toExclusive: true}, "`from-inclusive`": {inclusive: true}} {
		t.Run(setting, func(t *testing.T) {
			s := serve(t, 100, q)
			c := s.syncSettings()
			c.FromInclusive = false
			f := open(t, store, c)
			for range 2 {
				f.wantMirror(s.items())
				s.change(func() { s.cards[0] = card{s.tick(), s.clock} })
			}
			if got := f.info().Error; !strings.Contains(got, setting) {
				t.Errorf("info.json says %q", got)
			}
		})
	}
}

func TestAWrongPathIsNamedAndLeavesThePagesAlone(t *testing.T) {
	store, s := newTree(t, tree.Options{}), serve(t, 30, quirks{})
	for setting, paths := range map[string][2]string{"`id`": {"id", "core.at"}, "`modified`": {"core.id", "title"}} {
		t.Run(setting, func(t *testing.T) {
			c := s.syncSettings()
			c.ID, c.Modified = paths[0], paths[1]
			f := open(t, store, c)
			f.wantFailure("items.jsonl", setting)
			f.turn(s, 1)
		})
	}
}

func TestALongSyncGoesOnAfterAFailure(t *testing.T) {
	s := serve(t, 3000, quirks{capAt: 100})
	s.before = func(w http.ResponseWriter, _ *http.Request) bool {
		if len(s.log)%15 == 0 && len(s.log) <= 30 {
			w.WriteHeader(http.StatusBadGateway)
			return true
		}
		return false
	}
	c := s.syncSettings()
	c.Retry, c.TTL = 10*time.Millisecond, time.Hour
	f := open(t, newTree(t, tree.Options{}), c)
	h.Eventually(t, func() error { _, err := f.read("items.jsonl"); return err })
	if f.wantMirror(s.items()); s.itemsMoved() > 3600 {
		t.Errorf("%d items moved", s.itemsMoved())
	}
}

func TestASyncInTheLeastMemoryDropsEveryCopy(t *testing.T) {
	s := serve(t, 30_000, quirks{})
	f := open(t, newTree(t, tree.Options{Memory: tree.MinMemory}), s.syncSettings())
	f.wantMirror(s.items())
	s.change(func() {
		for i := 0; i < len(s.cards); i += 2 {
			s.cards[i].modified = s.tick()
		}
	})
	if moved := movedBy(f, s); moved > 16_000 {
		t.Errorf("%d items moved", moved)
	}
}
