package pages

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"testing"

	"github.com/larderfs/larder/cache/tree"
	h "github.com/larderfs/larder/test/internal/harness"
)

// The item stays in its range, and the sync ends past its new time, so neither the total nor a later sync would show it.
func TestAnItemThatChangesBehindAScanIsNotMissed(t *testing.T) {
	store := newTree(t, tree.Options{})
	for _, first := range []bool{true, false} {
		for _, size := range []int{20, 100} {
			t.Run(fmt.Sprint(first, size), func(t *testing.T) {
				s := serve(t, 1000, quirks{capAt: size})
				f := open(t, store, s.syncSettings())
				if !first {
					f.wantMirror(s.items())
				}
				s.change(func() {
					for i := range s.cards {
						s.cards[i].modified = s.tick()
					}
					start := s.moved
					s.after = func(url.Values) {
						if s.moved > start+600 {
							for _, i := range []int{3, 290, 900, 901, 902} {
								s.cards[i].modified = s.tick()
							}
							s.after = nil
						}
					}
				})
				f.lines()
				f.wantMirror(s.items())
			})
		}
	}
}

func TestEmptyRepliesDoNotEndAListBeforeItsTotal(t *testing.T) {
	store := newTree(t, tree.Options{})
	for _, style := range []string{"", "offset"} {
		t.Run(style, func(t *testing.T) {
			s := serve(t, 300, quirks{style: style, capAt: pageSize})
			s.hidden = map[int]bool{}
			for id := 49; id <= 120; id++ {
				s.hidden[id] = true
			}
			open(t, store, s.settings()).wantMirror(s.items())
		})
	}
}

func TestAListThatStopsFarShortOfItsTotalIsAnError(t *testing.T) {
	s := serve(t, 5000, quirks{capAt: pageSize})
	s.hidden = map[int]bool{}
	for id := 49; id <= 5000; id++ {
		s.hidden[id] = true
	}
	open(t, newTree(t, tree.Options{}), s.settings()).wantFailure("items.jsonl", "`total`")
}

func TestItemsDatedInTheFutureHideNoChange(t *testing.T) {
	store := newTree(t, tree.Options{})
	for _, dates := range []bool{true, false} {
		for _, future := range []int{2, 10} {
			t.Run(fmt.Sprint(dates, future), func(t *testing.T) {
				s := serve(t, 500, quirks{dates: dates})
				for i := range future {
					s.cards[i].modified = 1<<33 + i
				}
				f := open(t, store, s.syncSettings())
				f.wantMirror(s.items())
				for i := range 3 {
					s.change(func() { s.cards[100+i].modified = s.tick() })
					if moved := movedBy(f, s); moved > 60 {
						t.Errorf("%d items moved", moved)
					}
				}
			})
		}
	}
}

func TestAnErrorBesideNoItemsIsNoEmptyList(t *testing.T) {
	store := newTree(t, tree.Options{})
	for name, body := range map[string]string{"error": `{"error":"token expired","data":[]}`, "errors": `{"errors":[{"code":7}],"data":[]}`} {
		t.Run(name, func(t *testing.T) {
			s := serve(t, 30, quirks{wrapped: true, noTotal: true})
			s.before = func(w http.ResponseWriter, r *http.Request) bool {
				page, _ := strconv.Atoi(r.FormValue("page"))
				size, _ := strconv.Atoi(r.FormValue("perPage"))
				if page*size >= len(s.cards) {
					_, _ = fmt.Fprint(w, body)
				}
				return page*size >= len(s.cards)
			}
			c := s.settings()
			c.TTL = 0
			f := open(t, store, c)
			f.turn(s, 1, 3)
			f.wantNoPage(4)
			f.wantMirror(s.items())

			s.answer(http.StatusOK, body)
			f.turn(s, 1)
			f.wantMirror(s.items())
			f.wantFailure("0009.json", "holds an error")
		})
	}
}

func TestTarTakesAWarmedFolder(t *testing.T) {
	h.NeedTools(t, "tar")
	m, _ := mount(t, serve(t, 30, quirks{}).url)
	m.Larder("warm", m.Path("pages/cards")).Want(t, 0)
	m.Run(m.Command("tar", "-cf", "cards.tar", "-C", m.Path("pages"), "cards")).Want(t, 0)
	if text := m.Run(m.Command("tar", "-xOf", "cards.tar", "cards/info.json")).Output; !json.Valid([]byte(text)) {
		t.Errorf("the archive's info.json is %q", text)
	}
}
