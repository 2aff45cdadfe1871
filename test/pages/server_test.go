package pages

import (
	"cmp"
	"fmt"
	"hash/fnv"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"
)

// maxRequests ends a client that loops.
const maxRequests = 20_000

type card struct{ id, modified int }

// quirks is how a server differs from the reference back end.
type quirks struct {
	// style is "", "offset", "link" (opaque), "numbered" (links to page numbers), "cursor" or "url" (in the body).
	style string
	// fromOne counts pages from 1, and answers for page 0 with this status, or with page 1 if it is 1.
	fromOne int
	// A size is cut to capAt, refused over refuseOver, or ignored for fixed.
	capAt, refuseOver, fixed int
	noTotal, wrapped         bool
	// pastEnd is the status for a page past the end, or 1 for the last page again.
	pastEnd int
	// order is "" for as stored, "modified", "newest", "hash", or "random" for a new one each time.
	order                              string
	dates, inclusive, toExclusive, lax bool
	latency                            time.Duration
	token                              string
}

type request struct {
	at    time.Time
	query url.Values
}

type server struct {
	quirks
	url string

	mu    sync.Mutex
	cards []card
	// hidden cards keep their positions, but are left out of replies.
	hidden map[int]bool
	clock  int
	log    []request
	moved  int
	// before may answer in the server's place. It and after are called with mu.
	before func(http.ResponseWriter, *http.Request) (answered bool)
	after  func(url.Values)
}

func serve(t testing.TB, count int, q quirks) *server {
	s := &server{quirks: q}
	for range count {
		s.add()
	}
	listener := httptest.NewServer(s)
	t.Cleanup(listener.Close)
	s.url = listener.URL + "/cards?type=a%20b"
	return s
}

func (s *server) tick() int {
	s.clock++
	return s.clock
}

func (s *server) add() { s.cards = append(s.cards, card{s.tick(), s.clock}) }

func (s *server) change(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
}

var epoch = time.Date(2024, 1, 1, 0, 0, 0, 0, time.FixedZone("", 2*3600))

func (s *server) text(c card) string {
	modified := strconv.Itoa(c.modified)
	if s.dates {
		modified = strconv.Quote(epoch.Add(time.Duration(c.modified) * time.Second).Format(time.RFC3339))
	}
	return `{"title":"Ticket <` + strconv.Itoa(c.id) + `>","big":12345678901234567890123,"core":{"id":` + strconv.Itoa(c.id) + `,"at":` + modified + `}}`
}

func (s *server) texts(cards []card) (texts []string) {
	for _, c := range cards {
		if !s.hidden[c.id] {
			texts = append(texts, s.text(c))
		}
	}
	return texts
}

func (s *server) items() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.texts(s.cards)
}

func (s *server) page(number, size int) []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.texts(s.cards[min((number-1)*size, len(s.cards)):min(number*size, len(s.cards))])
}

func (s *server) requests() []request {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.log)
}

func (s *server) itemsMoved() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.moved
}

// asked gives each request as (page,perPage).
func (s *server) asked() string {
	var pairs []string
	for _, r := range s.requests() {
		pairs = append(pairs, fmt.Sprintf("(%s,%s)", r.query.Get("page"), r.query.Get("perPage")))
	}
	return strings.Join(pairs, " ")
}

func (s *server) answer(status int, body string, header ...string) {
	s.change(func() {
		s.before = func(w http.ResponseWriter, _ *http.Request) bool {
			for pair := range slices.Chunk(header, 2) {
				w.Header().Set(pair[0], pair[1])
			}
			w.WriteHeader(status)
			_, _ = fmt.Fprint(w, body)
			return true
		}
	})
}

func (s *server) heal() { s.change(func() { s.before = nil }) }

func (s *server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	arrived, query := time.Now(), r.URL.Query()
	time.Sleep(s.latency)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.log = append(s.log, request{arrived, query})
	switch {
	case s.before != nil && s.before(w, r):
	case r.Header.Get("apiToken") != s.token:
		w.WriteHeader(http.StatusUnauthorized)
	case query.Get("type") != "a b" || len(s.log) > maxRequests:
		w.WriteHeader(http.StatusTeapot)
	default:
		s.reply(w, query)
		if s.after != nil {
			s.after(query)
		}
	}
}

func (s *server) bound(text string, none int) int {
	if text == "" || s.lax {
		return none
	}
	if date, err := time.Parse(time.RFC3339, text); err == nil {
		return int(date.Sub(epoch) / time.Second)
	}
	n, err := strconv.Atoi(text)
	if err != nil || s.dates {
		panic("a time came back in another form: " + text)
	}
	return n
}

func (s *server) matching(query url.Values) []card {
	cards := s.cards
	if query.Has("after") || query.Has("until") || s.order != "" {
		after, until := s.bound(query.Get("after"), -1<<40), s.bound(query.Get("until"), 1<<40)
		if s.inclusive {
			after--
		}
		if s.toExclusive {
			until--
		}
		cards = make([]card, 0, len(s.cards))
		for _, c := range s.cards {
			if after < c.modified && c.modified <= until {
				cards = append(cards, c)
			}
		}
	}
	hash := func(c card) uint32 {
		h := fnv.New32()
		h.Write([]byte{byte(c.id), byte(c.id >> 8), byte(c.id >> 16)})
		return h.Sum32()
	}
	switch s.order {
	case "modified":
		slices.SortStableFunc(cards, func(a, b card) int { return a.modified - b.modified })
	case "newest":
		slices.SortStableFunc(cards, func(a, b card) int { return b.modified - a.modified })
	case "hash":
		slices.SortStableFunc(cards, func(a, b card) int { return cmp.Compare(hash(a), hash(b)) })
	case "random":
		rand.New(rand.NewPCG(uint64(len(s.log)), 0)).Shuffle(len(cards), func(i, j int) { cards[i], cards[j] = cards[j], cards[i] })
	}
	return cards
}

// place returns where a reply starts, or a status.
func (s *server) place(query url.Values, size, total int) (start, status int) {
	number := func(name string) int {
		n, _ := strconv.Atoi(strings.TrimPrefix(query.Get(name), "t+/"))
		return n
	}
	switch page := number("page"); {
	case s.style == "offset":
		start = number("offset")
	case s.style == "link" || s.style == "url" || s.style == "cursor":
		start = number("cursor")
	case s.fromOne == 0:
		start = page * size
	case page > 0 || s.fromOne == 1:
		start = max(page-1, 0) * size
	case s.fromOne == http.StatusOK:
		return total, 0
	default:
		return 0, s.fromOne
	}
	if start > 0 && start >= total && s.pastEnd == 1 {
		return max(total-1, 0) / size * size, 0
	} else if start > 0 && start >= total {
		status = s.pastEnd
	}
	return min(start, total), status
}

func (s *server) reply(w http.ResponseWriter, query url.Values) {
	cards := s.matching(query)
	asked, _ := strconv.Atoi(query.Get("perPage"))
	size := cmp.Or(s.fixed, min(cmp.Or(asked, 20), cmp.Or(s.capAt, 1<<30)))
	start, status := s.place(query, size, len(cards))
	if s.refuseOver > 0 && asked > s.refuseOver {
		status = http.StatusBadRequest
	}
	if status != 0 {
		w.WriteHeader(status)
		return
	}
	end := min(start+size, len(cards))
	texts := s.texts(cards[start:end])
	s.moved += len(texts)
	if !s.noTotal {
		w.Header().Set("X-Total-Count", strconv.Itoa(len(cards)))
	}
	next, onward := "null", url.Values{}
	for name := range query {
		onward.Set(name, query.Get(name))
	}
	if s.style == "numbered" {
		onward.Set("page", strconv.Itoa(start/size+1+min(s.fromOne, 1)))
	} else {
		onward.Set("cursor", fmt.Sprint("t+/", end))
	}
	switch {
	case end == len(cards):
	case s.style == "link" || s.style == "numbered":
		w.Header().Set("Link", `</cards?x=1,2>; rel="first", </cards?`+onward.Encode()+`>; title="a, b"; rel="next"`)
	case s.style == "url":
		next = strconv.Quote("/cards?" + onward.Encode())
	case s.style == "cursor":
		next = strconv.Quote(onward.Get("cursor"))
	}
	body := "[" + strings.Join(texts, ",") + "]"
	if s.wrapped || s.style == "url" || s.style == "cursor" {
		body = fmt.Sprintf(`{"meta": {"next_cursor": %s, "of": ["x"]}, "data": %s}`, next, body)
	}
	_, _ = fmt.Fprint(w, body)
}
