package queries

import (
	"os"
	"regexp"
	"strings"
	"testing"

	h "github.com/larderfs/larder/test/internal/harness"
)

var times = regexp.MustCompile(` +[0-9.]+ ms`)

func TestRowsTotalsAndExitCodes(t *testing.T) {
	m := h.New(t)
	h.Check(t, os.Mkdir(m.Home+"/exports", 0o755))
	h.Write(t, m.Home+"/exports/c.jsonl", []byte(lines(listings(20))))
	configure(m, m.Home+"/exports", "max-queries = 1")
	m.Start()
	f := in(m, "c")
	f.save("a", `{beds: {$gte: 4}}`)
	f.save("bad", `{beds: }`)
	h.Write(t, m.Home+"/b.json", []byte(`{beds: 5}`))
	h.Write(t, m.Home+"/\x1b.js", []byte("// one bed\n{beds: 1}"))
	h.Write(t, m.Home+"/list", []byte("b.json\ngone.json\n"))

	result := f.Larder("query", f.dir, "a.json", "a.result.jsonl", f.path("a.report.json"), "bad.json", m.Home+"/list", m.Home+"/\x1b.js").Want(t, 1)
	rows := strings.Split(strings.ReplaceAll(times.ReplaceAllString(result.Output, " T"), m.Home, "~"), "\n")
	for i, want := range []string{
		"a.json miss T 8 documents",
		"bad.json error line 1, column 8: ",
		"b.json hit T 4 documents covered by a.json",
		"gone.json error ~/list, line 2: cannot read ~/gone.json: no such file",
		`\x1b.js miss T 4 documents evicted a.json (8 documents)`,
		"total: 5 queries (1 hit, 2 misses, 2 failed) in T, 16 documents; evicted 1 query (8 documents)",
		"larder: 2 of 5 queries failed",
	} {
		wantText(t, "a row", strings.Join(strings.Fields(rows[i]), " "), want)
	}
	h.Equal(t, "the report of the command's run", f.report("a").Count, 8)
	h.Equal(t, "files", len(h.Names(t, f.dir)), 6)

	f.Shell("cd " + f.dir + "; rm bad.json; larder query . *; echo '{}' | larder query . /dev/stdin")
	f.Larder("query", f.dir).Want(t, 2, "name a collection")
	f.Larder("query", m.Path("queries/db"), "a.json").Want(t, 1, "not a collection")
	f.Larder("query", m.Path("queries/db/nope"), "a.json").Want(t, 1, "no such file")
	f.Larder("query", m.Home, "a.json").Want(t, 1, "not in a Larder mount")
}

func TestTheExample(t *testing.T) {
	m := h.New(t)
	h.Check(t, os.CopyFS(m.Home+"/examples", os.DirFS("../../examples")))
	m.Start("--config", m.Home+"/examples/larder.toml")
	dir := m.Path("queries/example/listings")
	m.Shell("cp " + m.Home + "/examples/listings/queries/* " + dir)
	m.Larder("query", dir, "all.txt").Want(t, 0, "covered by beach.json\n", "covered by hills.json + beach.json\n", "2 hits, 2 misses")
}
