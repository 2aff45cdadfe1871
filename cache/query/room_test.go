package query

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/larderfs/larder/cache/internal/inner"
	"github.com/larderfs/larder/cache/tree"
)

func small(maxSize int64) func(*fixture) {
	return func(f *fixture) { f.options.MaxSize, f.options.Memory = maxSize, tree.MinMemory }
}

func TestAnAnswerTooLargeToKeepIsStreamedAndEvictsNothing(t *testing.T) {
	const count = 3000
	all := numbers(count, 4000)
	f := newFixture(t, all, small(12*mib))
	for i := range 4 {
		f.want(fmt.Sprint(i), between(i*200, i*200+200), "miss")
	}
	backwards := strings.SplitAfter(all, "\n")
	slices.Reverse(backwards)
	for text, want := range map[string]string{`{}`: all, `{filter: {}, sort: {n: -1}}`: strings.Join(backwards, "")} {
		f.save("all", text)
		got, info, err := f.tryRead(t.Context(), resultOf("all"))
		must(t, err)
		equal(t, text, got, want)
		report := f.report("all")
		equal(t, "size, count, kept, evicted", fmt.Sprint(info.Size, report.Count, report.Kept, report.Evicted), fmt.Sprint(0, count, false, Evicted{}))
	}
	for i := range 4 {
		f.want("q", between(i*200, i*200+1), fmt.Sprint(i, ".json"))
	}

	file, err := f.Open(t.Context(), resultOf("all"))
	must(t, err)
	must(t, file.Close())
	equal(t, "count, after a stream was left unread", f.report("all").Count, count)
	f.pool.Take(inner.Of(f.tree).Memory() / 4)
	equal(t, "all memory given back", f.pool.Allows(0), true)
}

func TestAFullCacheMakesRoomAndSaysWhatWent(t *testing.T) {
	const step = 600
	all := numbers(6*step, 4000)
	f := newFixture(t, all, small(16*mib))
	var evicted []string
	for i := range 6 {
		got, report := f.ask(fmt.Sprint(i), between(i*step, i*step+step))
		equal(t, "result", got, linesOf(all, i*step, i*step+step))
		equal(t, "kept", report.Kept, true)
		equal(t, "evicted documents", report.Evicted.Documents, int64(step*len(report.Evicted.Queries)))
		evicted = append(evicted, report.Evicted.Queries...)
	}
	if !slices.Contains(evicted, "0.json") || slices.Contains(evicted, "5.json") {
		t.Errorf("evicted: %v", evicted)
	}
	got, report := f.ask("q", between(5*step, 5*step+2))
	equal(t, "a hit", got+report.CoveredBy, linesOf(all, 5*step, 5*step+2)+"5.json")
	got, report = f.ask("q", between(0, 2))
	equal(t, "a miss", got+report.CoveredBy, linesOf(all, 0, 2))
}

func TestAnAnswerThatFitsOnceCompressedIsKept(t *testing.T) {
	f := newFixture(t, strings.Repeat(`{"n":1,"pad":"`+strings.Repeat("x", 4000)+"\"}\n", 3000), func(f *fixture) { f.options.MaxSize = 8 * mib })
	f.want("all", `{}`, "miss")
	f.want("q", `{"n": 2}`, "all.json")
}

func TestADamagedAnswerIsAskedForAgain(t *testing.T) {
	all := numbers(200, 4000)
	f := newFixture(t, all)
	f.want("all", `{}`, "miss")
	f.close()
	packs, err := filepath.Glob(f.dir + "/shelves/*")
	must(t, err)
	for _, pack := range packs {
		stored, err := os.ReadFile(pack)
		must(t, err)
		stored[len(stored)/2]++
		must(t, os.WriteFile(pack, stored, 0o600))
	}
	f.open()
	got, report := f.ask("q", between(0, 200))
	equal(t, "result", got, all)
	equal(t, "hit", report.Hit, false)
}

func TestAReadOnlyStoreStillAnswers(t *testing.T) {
	f := newFixture(t, numbers(10, 0))
	f.want("a", between(0, 5), "miss")
	f.save("b", between(1, 3))
	f.save("c", `{}`)
	f.options.ReadOnly = true
	f.restart()
	b, c := f.report("b"), f.report("c")
	equal(t, "reports", fmt.Sprintln(b.CoveredBy, b.Count, c.Kept, c.Count, c.Error), "a.json 2 false 10 \n")
	info, err := f.Stat(t.Context(), resultOf("c"))
	must(t, err)
	equal(t, "size", info.Size, int64(len(numbers(10, 0))))
}

func TestResultsAreRightWhateverOthersDo(t *testing.T) {
	const count, queries = 1200, 8
	all := numbers(count, 4000)
	f := newSharedFixture(t, all, small(8*mib), func(f *fixture) { f.config.MaxQueries = 3 })
	bounds := func(i int) (from, to int) { return i * 20, count>>i + i*20 } // the first is streamed
	for i := range queries {
		f.save(fmt.Sprint(i), between(bounds(i)))
	}
	var users sync.WaitGroup
	for seed := range uint64(4) {
		users.Go(func() {
			random := rand.New(rand.NewPCG(seed, 0))
			for range 12 {
				i := random.IntN(queries)
				ctx, path := t.Context(), resultOf(fmt.Sprint(i))
				switch random.IntN(6) {
				case 0:
					equal(t, "removing", f.Remove(ctx, path), nil)
				case 1:
					brief, cancel := context.WithTimeout(ctx, time.Duration(random.IntN(50))*time.Millisecond)
					_, _, _ = f.tryRead(brief, path) // it may or may not be in time
					cancel()
				default:
					got, _, err := f.tryRead(ctx, path)
					from, to := bounds(i)
					equal(t, path, err, nil)
					equal(t, path, got, linesOf(all, from, to))
				}
			}
		})
	}
	users.Wait()
	must(t, f.Close())
	f.pool.Take(inner.Of(f.tree).Memory() / 4)
	equal(t, "all memory given back", f.pool.Allows(0), true)
}
