package queries

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/larderfs/larder/cache/query"
	h "github.com/larderfs/larder/test/internal/harness"
	"github.com/larderfs/larder/test/internal/mongotest"
)

func TestMain(m *testing.M) { h.Main(m) }

// folder is a collection's, in a mount that shows its source as queries/db.
type folder struct {
	*h.Mount
	dir string
}

func configure(m *h.Mount, source string, settings ...string) {
	h.Write(m.T, m.Home+"/larder.toml", fmt.Appendf(nil, "[queries.db]\nsource = %q\n%s\n", source, strings.Join(settings, "\n")))
	m.Flags = append(m.Flags, "--config", m.Home+"/larder.toml")
}

func in(m *h.Mount, collection string) folder { return folder{m, m.Path("queries/db/" + collection)} }

// onServer mounts a server whose collection "c" holds these documents.
func onServer(t testing.TB, documents []string, settings ...string) (folder, *mongotest.Server) {
	server := mongotest.Start(t)
	server.Insert("c", documents...)
	m := h.New(t)
	configure(m, server.URI(), settings...)
	m.Start()
	return in(m, "c"), server
}

// onExports mounts a folder, "exports" at home, whose collection "c" holds these documents.
func onExports(t testing.TB, documents []string, flags ...string) folder {
	m := h.New(t, flags...)
	h.Check(t, os.Mkdir(m.Home+"/exports", 0o755))
	h.Write(t, m.Home+"/exports/c.jsonl", []byte(lines(documents)))
	m.Flags = append(m.Flags, "--queries", "db="+m.Home+"/exports")
	m.Start()
	return in(m, "c")
}

func lines(documents []string) string {
	if len(documents) == 0 {
		return ""
	}
	return strings.Join(documents, "\n") + "\n"
}

type listing struct {
	id, beds, price int
	town            string
}

func listingAt(i int) listing {
	return listing{i, 1 + i%5, 40 + i*37%200, []string{"Saltmere", "Gullhaven", "Highfell", "Eastbridge"}[i%4]}
}

// listings are spelled as results are. With a test, only those that pass it are returned.
func listings(count int, test ...func(listing) bool) (documents []string) {
	for i := range count {
		if l := listingAt(i); len(test) == 0 || test[0](l) {
			documents = append(documents, fmt.Sprintf(
				`{"_id":%d,"name":"Listing number %[1]d","beds":%d,"price":%d,"address":{"town":%q},"amenities":["wifi","kitchen"]}`,
				l.id, l.beds, l.price, l.town))
		}
	}
	return documents
}

func (f folder) path(name string) string { return filepath.Join(f.dir, name) }

func (f folder) save(stem, text string) {
	f.T.Helper()
	h.Write(f.T, f.path(stem+".json"), []byte(text))
}

func (f folder) result(stem string) string {
	f.T.Helper()
	return string(h.Read(f.T, f.path(stem+".result.jsonl")))
}

func (f folder) failure(stem string) error {
	_, err := os.ReadFile(f.path(stem + ".result.jsonl"))
	return err
}

func (f folder) report(stem string) (report query.Report) {
	f.T.Helper()
	h.Check(f.T, json.Unmarshal(h.Read(f.T, f.path(stem+".report.json")), &report))
	return report
}

// want saves a query, and checks its documents, in any order, and its outcome.
func (f folder) want(stem, text, outcome string, documents []string) {
	f.T.Helper()
	f.save(stem, text)
	got, report := f.result(stem), f.report(stem)
	if !slices.Equal(slices.Sorted(strings.Lines(got)), slices.Sorted(strings.Lines(lines(documents)))) {
		f.T.Errorf("%s: got\n%.500s\nwant\n%.500s", text, got, lines(documents))
	}
	h.Equal(f.T, text, outcomeOf(report), outcome)
	h.Equal(f.T, "count", report.Count, int64(len(documents)))
}

// outcomeOf is like "miss", "miss -evicted.json", "a.json+b.json" or "a.json stale".
func outcomeOf(r query.Report) string {
	outcome := "miss"
	if r.Hit {
		outcome = strings.Join(slices.Sorted(slices.Values(r.Covers)), "+")
	}
	if r.Stale {
		outcome += " stale"
	}
	return strings.Join(append([]string{outcome}, r.Evicted.Queries...), " -")
}

func (f folder) size(name string) int { return int(h.Stat(f.T, f.path(name)).Size) }

func wantText(t testing.TB, what, got string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(got, part) {
			t.Errorf("%s lacks %q: %s", what, part, got)
		}
	}
}
