package query

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/larderfs/larder/cache/query/internal/lang"
	"github.com/larderfs/larder/cache/query/internal/rows"
	"github.com/larderfs/larder/cache/tree"
	"github.com/larderfs/larder/cache/view"
)

const mib = 1 << 20

// fixture is a source on a folder of exports, whose one collection is "c".
type fixture struct {
	*Source
	t       testing.TB
	dir     string
	options tree.Options
	config  Config
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %.300v, want %.300v", what, fmt.Sprint(got), fmt.Sprint(want))
	}
}

// newFixture is for tests with one user, which give the race detector nothing to find.
func newFixture(t testing.TB, export string, change ...func(*fixture)) *fixture {
	if testing.Short() {
		t.Skip("it has one user")
	}
	return newSharedFixture(t, export, change...)
}

func newSharedFixture(t testing.TB, export string, change ...func(*fixture)) *fixture {
	f := &fixture{t: t, dir: t.TempDir(), options: tree.Options{Secret: []byte("secret")}, config: Defaults()}
	f.config.Source = t.TempDir()
	f.export(export)
	for _, apply := range change {
		apply(f)
	}
	f.open()
	t.Cleanup(f.close)
	return f
}

func (f *fixture) open() {
	store, err := tree.Open(f.dir, f.options)
	must(f.t, err)
	f.Source, err = Open(store, "db", f.config)
	must(f.t, err)
}

func (f *fixture) close() { must(f.t, errors.Join(f.Close(), f.tree.Close())) }

func (f *fixture) restart() {
	f.close()
	f.open()
}

func (f *fixture) export(text string) {
	must(f.t, os.WriteFile(filepath.Join(f.config.Source, "c.jsonl"), []byte(text), 0o600))
}

// numbers makes documents {_id: n, n: n} from 0 on, with that much padding that does not compress much.
func numbers(count, padding int) string {
	var out strings.Builder
	random := rand.New(rand.NewPCG(1, 2))
	for n := range count {
		if fmt.Fprintf(&out, `{"_id":%d,"n":%[1]d`, n); padding > 0 {
			out.WriteString(`,"pad":"`)
			for range padding {
				out.WriteByte(byte('#' + random.IntN(56)))
			}
			out.WriteByte('"')
		}
		out.WriteString("}\n")
	}
	return out.String()
}

func between(from, to int) string { return fmt.Sprintf(`{"n": {"$gte": %d, "$lt": %d}}`, from, to) }

func linesOf(text string, from, to int) string {
	return strings.Join(strings.SplitAfter(text, "\n")[from:to], "")
}

func (f *fixture) home() tree.Ino {
	home, err := f.Home(f.t.Context(), "c", true)
	must(f.t, err)
	return home
}

func (f *fixture) save(stem, text string) {
	f.t.Helper()
	_ = f.tree.Unlink(f.home(), stem+".json") // it may be new
	file, _, err := f.tree.Create(f.t.Context(), f.home(), stem+".json", tree.Spec{Mode: syscall.S_IFREG | 0o644})
	must(f.t, err)
	_, err = file.WriteAt([]byte(text), 0)
	must(f.t, errors.Join(err, file.Close()))
}

func resultOf(stem string) string { return "c/" + stem + resultSuffix }

func (f *fixture) tryRead(ctx context.Context, path string) (string, view.Info, error) {
	file, err := f.Open(ctx, path)
	if err != nil {
		return "", view.Info{}, err
	}
	defer file.Close()
	content, err := io.ReadAll(view.Reader(ctx, file))
	return string(content), file.Info(), err
}

func (f *fixture) report(stem string) Report {
	f.t.Helper()
	file, err := f.findQuery(f.t.Context(), "c", stem+".json")
	must(f.t, err)
	run, err := f.reported(f.t.Context(), file)
	must(f.t, err)
	return run.Report
}

// ask saves a query and reads its result.
func (f *fixture) ask(stem, text string) (string, Report) {
	f.t.Helper()
	f.save(stem, text)
	result, _, err := f.tryRead(f.t.Context(), resultOf(stem))
	must(f.t, err)
	return result, f.report(stem)
}

// want asks, and checks what covered the query and what it evicted, as in "a.json" or "miss -b.json".
func (f *fixture) want(stem, text, outcome string) {
	f.t.Helper()
	_, report := f.ask(stem, text)
	got := "miss"
	if report.Hit {
		got = strings.Join(report.Covers, "+")
	}
	equal(f.t, stem+" "+text, strings.Join(append([]string{got}, report.Evicted.Queries...), " -"), outcome)
}

// gated counts queries, and holds each request until the gate is closed.
type gated struct {
	database
	gate  chan struct{}
	asked atomic.Int64
}

func (g *gated) ask(ctx context.Context, collection string, t traits, q *lang.Query) rows.Rows {
	g.asked.Add(1)
	g.wait(ctx)
	return g.database.ask(ctx, collection, t, q)
}

func (g *gated) collections(ctx context.Context) ([]string, error) {
	g.wait(ctx)
	return g.database.collections(ctx)
}

func (g *gated) wait(ctx context.Context) {
	select {
	case <-g.gate:
	case <-ctx.Done():
	}
}
