package query

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/larderfs/larder/cache/query/internal/extjson"
	"github.com/larderfs/larder/cache/query/internal/lang"
	"github.com/larderfs/larder/cache/query/internal/sorttest"
	"github.com/larderfs/larder/cache/tree"
)

func TestTheSmallestCoverIsTaken(t *testing.T) {
	f := newFixture(t, numbers(100, 0))
	f.want("small", between(10, 30), "miss")
	f.want("all", `{}`, "miss")
	f.want("q", between(15, 20), "small.json")
	f.want("q", between(15, 40), "all.json")
	f.want("small", between(11, 30), "small.json")
}

func TestTheLeastRecentlyUsedGoesAlsoAfterARestart(t *testing.T) {
	f := newFixture(t, numbers(100, 0), func(f *fixture) { f.config.MaxQueries, f.config.MaxDocuments = 3, 50 })
	f.want("a", between(0, 10), "miss")
	f.want("b", between(10, 20), "miss")
	f.want("c", between(20, 30), "miss")
	f.want("q", between(1, 2), "a.json")
	f.restart()
	f.want("d", between(30, 40), "miss -b.json")
	f.want("all", `{}`, "miss")
	equal(t, "kept", f.report("all").Kept, false)
	f.want("e", between(60, 100), "miss -c.json -a.json")
	equal(t, "evicted documents", f.report("e").Evicted.Documents, 20)
	f.config.MaxQueries = 1
	f.restart()
	f.want("q", between(61, 62), "e.json")
	f.want("d", between(30, 40), "miss -e.json")
}

func TestRemovingAResultForgetsOnlyItsOwnAnswer(t *testing.T) {
	f := newFixture(t, numbers(10, 0))
	f.want("a", between(0, 5), "miss")
	for _, text := range []string{between(1, 2), between(0, 5)} {
		f.want("b", text, "a.json")
		must(t, f.Remove(t.Context(), resultOf("b")))
		f.want("b", text, "a.json")
	}
	must(t, f.tree.Rename(f.home(), "a.json", f.home(), "moved.json", tree.Replace))
	must(t, f.Remove(t.Context(), resultOf("moved")))
	f.restart()
	f.want("b", between(1, 2), "miss")
}

func TestAnswersEndWithTheirSource(t *testing.T) {
	f := newFixture(t, `{"n":1}`)
	f.want("a", `{}`, "miss")
	f.export(`{"n":2}`)
	result, report := f.ask("b", `{"n": {"$gt": 0}}`)
	equal(t, "after a change of the same size", result+report.Why, "{\"n\":2}\nthe export has changed")

	must(t, os.Rename(f.config.Source, f.config.Source+".away"))
	f.restart()
	result, report = f.ask("b", `{"n": 2}`)
	equal(t, "with the folder away", fmt.Sprint(result, report.Stale), "{\"n\":2}\ntrue")
	must(t, os.Rename(f.config.Source+".away", f.config.Source))

	f.config.Source += "/other"
	if _, err := Open(f.tree, "db", f.config); err == nil || !strings.Contains(err.Error(), "/other") {
		t.Errorf("a folder that was never there: %v", err)
	}
	must(t, os.Mkdir(f.config.Source, 0o700))
	f.restart()
	must(t, os.Remove(f.config.Source))
	if result, _, err := f.tryRead(t.Context(), resultOf("b")); err == nil || errors.Is(err, syscall.ENOENT) {
		t.Errorf("another source under the same name gave %q, %v", result, err)
	}
}

func TestAnExpiredAnswerIsAskedForAgain(t *testing.T) {
	f := newFixture(t, numbers(3, 0), func(f *fixture) { f.config.TTL = 0 })
	f.want("a", `{}`, "miss")
	f.want("a", `{}`, "miss")
	f.want("b", `{"n": 1}`, "miss")
	equal(t, "answers", f.catalog.used.queries, 2)
}

func TestALargeQuerySurvivesARestart(t *testing.T) {
	f := newFixture(t, numbers(10, 0))
	f.want("a", `{"n": {"$in": [`+strings.Repeat("77777,", 9000)+`1, 2]}}`, "miss")
	f.restart()
	f.want("b", `{"n": 2}`, "a.json")
}

func TestPinsHoldTheAnswersThatAResultUses(t *testing.T) {
	f := newFixture(t, numbers(100, 0), func(f *fixture) { f.config.MaxQueries = 2 })
	ctx := t.Context()
	f.want("a", between(0, 10), "miss")
	f.want("q", between(1, 2), "a.json")
	must(t, errors.Join(f.SetPinned(ctx, resultOf("q"), true), f.Warm(ctx, resultOf("q"))))
	f.restart()
	f.want("b", between(10, 20), "miss")
	f.want("c", between(20, 30), "miss -b.json")
	must(t, f.Evict(ctx, resultOf("a")))
	state, pinned, err := f.State(ctx, resultOf("q"))
	equal(t, "state", fmt.Sprint(state, pinned, err), "cached true <nil>")

	must(t, errors.Join(f.SetPinned(ctx, "c", true), f.Warm(ctx, resultOf("c"))))
	equal(t, "a third pin", errors.Is(f.Warm(ctx, resultOf("b")), syscall.ENOSPC), true)
	must(t, f.SetPinned(ctx, "c", false))
	f.want("b", between(10, 20), "miss -a.json")
	state, pinned, err = f.State(ctx, resultOf("q"))
	equal(t, "state", fmt.Sprint(state, pinned, err), "absent false <nil>")
}

func TestEvictingTakesTheAnswersOfDeletedFiles(t *testing.T) {
	f := newFixture(t, numbers(10, 0))
	f.want("all", `{}`, "miss")
	must(t, f.tree.Unlink(f.home(), "all.json"))
	f.want("q", between(1, 2), "all.json")
	must(t, f.Evict(t.Context(), resultOf("q")))
	f.want("q", between(1, 2), "miss")
}

func TestAfterSilenceAStaleHitDoesNotAsk(t *testing.T) {
	f := newFixture(t, numbers(10, 0), func(f *fixture) { f.config.TTL = 0 })
	f.want("a", `{}`, "miss")
	db := &gated{database: f.db, gate: make(chan struct{})}
	f.db, f.collections.db = db, db
	f.silence.Store(new(errUnavailable))
	f.want("a", `{}`, "a.json")
	equal(t, "stale, and queries", fmt.Sprint(f.report("a").Stale, db.asked.Load()), "true 0")
	close(db.gate)
	must(t, f.collections.refresh(t.Context()))
	for f.silence.Load() != nil {
		f.ask("a", `{}`)
	}
	equal(t, "stale, and queries", fmt.Sprint(f.report("a").Stale, db.asked.Load()), "false 1")
}

func TestConcurrentOpensShareOneRun(t *testing.T) {
	const openers = 8
	all := numbers(500, 0)
	f := newSharedFixture(t, all, func(f *fixture) { f.config.TTL = 0 })
	db := &gated{database: f.db, gate: make(chan struct{})}
	f.db = db
	f.save("a", `{}`)
	impatient, giveUp := context.WithCancel(t.Context())
	gaveUp := make(chan error)
	go func() {
		_, err := f.Open(impatient, resultOf("a"))
		gaveUp <- err
	}()
	f.awaitUsers(1)
	var group sync.WaitGroup
	for range openers {
		group.Go(func() {
			result, _, err := f.tryRead(t.Context(), resultOf("a"))
			equal(t, "result", fmt.Sprint(result, err), fmt.Sprint(all, nil))
		})
	}
	f.awaitUsers(openers + 1)
	giveUp()
	equal(t, "the first opener", <-gaveUp, context.Canceled)
	close(db.gate)
	group.Wait()
	equal(t, "queries", db.asked.Load(), 1)
}

func (f *fixture) awaitUsers(want int) {
	for users := 0; users != want; time.Sleep(time.Millisecond) {
		f.flights.mu.Lock()
		for _, flight := range f.flights.byKey {
			users = flight.users
		}
		f.flights.mu.Unlock()
	}
}

func TestBadExportsAreNamed(t *testing.T) {
	f := newFixture(t, "{\"n\":1}\n{\"n\":?}\n")
	f.save("a", `{}`)
	wantFailure := func(text string) {
		t.Helper()
		_, _, err := f.tryRead(t.Context(), resultOf("a"))
		if _, isErrno := errors.AsType[syscall.Errno](err); err == nil || isErrno || !strings.Contains(f.report("a").Error, text) {
			t.Errorf("got %v, want an error with %q", err, text)
		}
	}
	wantFailure("c.jsonl: line 2, column 6")
	must(t, os.WriteFile(f.config.Source+"/c.json", nil, 0o600))
	wantFailure("both c.json and c.jsonl")
	must(t, os.Remove(f.config.Source+"/c.jsonl"))
	f.want("a", `{}`, "miss")
	must(t, os.Remove(f.config.Source+"/c.json"))
	wantFailure("holds no file c.json")
}

func randomQuery(random *rand.Rand) string {
	pick := func(choices ...string) string { return choices[random.IntN(len(choices))] }
	test := func() string {
		return fmt.Sprintf(`{%s: {%s: %d}}`, pick("a", "b"), pick("$eq", "$eq", "$gte", "$lt", "$ne"), random.IntN(4))
	}
	filter := pick(test(), test(), "{$or: ["+test()+","+test()+"]}", "{$and: ["+test()+","+test()+"]}")
	if random.IntN(6) == 0 {
		return fmt.Sprintf(`[{$match: %s}, {$sort: {b: -1}}, {$limit: 9}, {$match: %s}]`, filter, test())
	}
	return fmt.Sprintf(`{filter: %s, %s %s %s}`, filter, pick("", "", "projection: {a: 1},", "projection: {_id: 0, b: 0},"),
		pick("", "", "sort: {a: -1},", "sort: {b: 1},"), pick("", "", "", "limit: 4", "skip: 3"))
}

// Ties and all, and with documents that lack an _id or share one.
func TestCachedResultsAreThoseOfTheExport(t *testing.T) {
	random := rand.New(rand.NewPCG(6, 0))
	var export strings.Builder
	for range 60 {
		id := []string{"", "_id: 1,", fmt.Sprintf("_id: %d,", random.Uint32())}[random.IntN(3)]
		fmt.Fprintf(&export, "{%s a: %d, b: [%d, %d]}\n", id, random.IntN(4), random.IntN(4), random.IntN(4))
	}
	f := newFixture(t, export.String(), func(f *fixture) { f.config.MaxQueries = 8 })
	var byCovers [3]int
	for i := range 1000 {
		text := randomQuery(random)
		q, err := lang.Parse([]byte(text))
		must(t, err)
		var want []byte
		for doc, err := range q.Run(extjson.Documents(strings.NewReader(export.String())), sorttest.InMemory) {
			must(t, err)
			want, err = extjson.AppendLine(want, doc)
			must(t, err)
		}
		got, report := f.ask(fmt.Sprint(i%50), text)
		if got != string(want) || report.Count != int64(strings.Count(got, "\n")) {
			t.Fatalf("%s, %+v: got\n%swant\n%s", text, report, got, want)
		}
		byCovers[min(len(report.Covers), 2)]++
	}
	if min(byCovers[0], byCovers[1], byCovers[2]) < 10 {
		t.Errorf("misses, hits and combined hits: %v", byCovers)
	}
}

func TestTheSourcesOwnNotesDoNotShowAsPinned(t *testing.T) {
	f := newSharedFixture(t, numbers(10, 0))
	f.want("a", `{}`, "miss")
	must(t, errors.Join(f.SetPinned(t.Context(), resultOf("a"), true), f.Warm(t.Context(), resultOf("a"))))
	equal(t, "a pin shows", f.tree.Status().Pinned > 0, true)
	must(t, f.SetPinned(t.Context(), resultOf("a"), false))
	equal(t, "pinned bytes", f.tree.Status().Pinned, 0)
	f.restart()
	equal(t, "pinned bytes after a restart", f.tree.Status().Pinned, 0)
}
