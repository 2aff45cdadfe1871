package queries

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strings"
	"syscall"
	"testing"

	"go.mongodb.org/mongo-driver/v2/bson"

	"github.com/larderfs/larder/cache/query"
	h "github.com/larderfs/larder/test/internal/harness"
	"github.com/larderfs/larder/test/internal/mongotest"
)

func TestADozenOverlappingQueries(t *testing.T) {
	const count = 5000
	f, server := onServer(t, listings(count), "max-queries = 3", "max-documents = 7000")
	dozen := []struct {
		stem, text, outcome string
		matches             func(listing) bool
	}{
		{"roomy", `{"beds": {"$gte": 2}}`, "miss", func(l listing) bool { return l.beds >= 2 }},
		{"large", `{"beds": {"$gt": 3}}`, "roomy.json", func(l listing) bool { return l.beds > 3 }},
		{"salt", `{"address.town": "Saltmere"}`, "miss", func(l listing) bool { return l.town == "Saltmere" }},
		{"gull", `[{"$match": {"address.town": "Gullhaven"}}]`, "miss", func(l listing) bool { return l.town == "Gullhaven" }},
		{"coast", `{"$or": [{"address.town": "Saltmere"}, {"address.town": "Gullhaven"}]}`, "gull.json+salt.json",
			func(l listing) bool { return l.town == "Saltmere" || l.town == "Gullhaven" }},
		{"both", `{"beds": 4, "address.town": "Saltmere"}`, "salt.json", func(l listing) bool { return l.beds == 4 && l.town == "Saltmere" }},
		{"some", `{"beds": {"$in": [3, 4]}}`, "roomy.json", func(l listing) bool { return l.beds == 3 || l.beds == 4 }},
		{"single", `{"beds": 1}`, "miss -gull.json", func(l listing) bool { return l.beds == 1 }},
		{"either", `{"$or": [{"beds": 5}, {"address.town": "Saltmere"}]}`, "roomy.json+salt.json",
			func(l listing) bool { return l.beds == 5 || l.town == "Saltmere" }},
		{"cheap", `{"beds": 1, "price": {"$lt": 100}}`, "single.json", func(l listing) bool { return l.beds == 1 && l.price < 100 }},
		{"all", `{}`, "miss -salt.json -roomy.json", func(listing) bool { return true }},
		{"gull", "", "all.json", func(l listing) bool { return l.town == "Gullhaven" }},
	}
	var list string
	for _, q := range dozen {
		if list += q.stem + ".json\n"; q.text != "" {
			f.save(q.stem, q.text)
		}
	}
	h.Write(t, f.path("dozen.txt"), []byte(list))
	rows := strings.Split(f.Larder("query", "--json", f.dir, f.path("dozen.txt")).Want(t, 0).Output, "\n")
	h.Equal(t, "rows", len(rows), len(dozen)+1)
	for i, q := range dozen {
		var report query.Report
		h.Check(t, json.Unmarshal([]byte(rows[i]), &report))
		h.Equal(t, q.stem, report.Query+" "+outcomeOf(report), q.stem+".json "+q.outcome)
		h.Equal(t, q.stem, report.Count, int64(len(listings(count, q.matches))))
	}
	h.Equal(t, "evicted documents", f.report("all").Evicted.Documents, 1250+4000)
	h.Equal(t, "queries sent", server.Queries(), 5)

	f.Remount()
	for _, q := range dozen {
		h.Equal(t, q.stem, f.result(q.stem) == lines(listings(count, q.matches)), true)
	}
	h.Equal(t, "queries sent", server.Queries(), 5)
}

func TestWhatTheServerIsAskedAndWhatIsNot(t *testing.T) {
	f, server := onServer(t, []string{`{"_id":1,"a":1,"b":5,"c":[{"d":1},2]}`, `{"_id":2,"a":1,"b":7}`, `{"_id":3,"a":2,"b":5}`})
	f.want("slim", `{filter: {a: 1}, projection: {_id: 0, b: 1}}`, "miss", []string{`{"b":5}`, `{"b":7}`})
	f.want("q", `{filter: {a: 1, b: 7}, projection: {a: 1}}`, "slim.json", []string{`{"_id":2,"a":1}`})
	f.want("q", `{a: 1, b: 7}`, "miss", []string{`{"_id":2,"a":1,"b":7}`})
	wantText(t, "why", f.report("q").Why, "lacks fields")

	f.want("top", `{filter: {}, sort: {_id: -1}, limit: 1}`, "miss", []string{`{"_id":3,"a":2,"b":5}`})
	f.want("top", `{limit: 1, sort: {_id: -1}, filter: {}}`, "top.json", []string{`{"_id":3,"a":2,"b":5}`})
	f.want("ids", `{filter: {b: 5}, projection: {_id: 1}}`, "miss", []string{`{"_id":1}`, `{"_id":3}`})

	for _, outcome := range []string{"miss", "group.json"} {
		f.want("group", `[{$group: {_id: "$a"}}]`, outcome, []string{`{"_id":1}`, `{"_id":2}`})
	}
	f.save("all", `{}`)
	f.result("all")
	f.save("null", `{"c.d": null}`)
	wantText(t, "why", f.report("null").Why, "null test")

	sent := server.Queries()
	for text, cause := range map[string]string{`[{$out: "x"}]`: "$out", `[{$merge: "x"}]`: "$merge", `{$or: []}`: "$or"} {
		f.save("bad", text)
		h.WantError(t, text, f.failure("bad"), syscall.EINVAL)
		wantText(t, text, f.report("bad").Error, "line 1", cause)
	}
	f.save("unasked", `{x: 1}`)
	f.Shell("ls -lR " + f.Path("queries"))
	h.Equal(t, "queries sent", server.Queries(), sent)
}

func reply(t testing.TB, documents string) bson.Raw { return batch(t, "firstBatch", 0, documents) }

// batch is the last if the cursor is 0.
func batch(t testing.TB, kind string, cursor int, documents string) (raw bson.Raw) {
	text := fmt.Sprintf(`{"cursor": {"id": {"$numberLong": "%d"}, "ns": "db.c", %q: [%s]}, "ok": 1}`, cursor, kind, documents)
	h.Check(t, bson.UnmarshalExtJSON([]byte(text), false, &raw))
	return raw
}

func TestCollationsViewsAndChance(t *testing.T) {
	x, y := `{"_id":1,"s":"x"}`, `{"_id":2,"s":"y"}`
	f, server := onServer(t, []string{x, y})
	server.Answer("listCollections", reply(t, `{"name": "c", "type": "collection", "options": {"collation": {"locale": "en", "strength": 1}}}`))
	f.want("all", `{}`, "miss", []string{x, y})
	f.Remount()
	f.want("q", `{_id: 1}`, "all.json", []string{x})
	f.want("q", `{s: "x"}`, "miss", []string{x})
	wantText(t, "why", f.report("q").Why, "collation")

	h.Check(t, os.Remove(f.path("all.result.jsonl")))
	server.Answer("listCollections", reply(t, `{"name": "c", "type": "view", "options": {"viewOn": "d"}}`))
	f.want("x", `{_id: {$lt: 2}}`, "miss", []string{x})
	f.want("y", `{_id: {$gte: 2}}`, "miss", []string{y})
	f.want("q", `{_id: 1, s: "x"}`, "x.json", []string{x})
	f.want("q", `{_id: {$in: [1, 2]}}`, "miss", []string{x, y})

	for _, drawn := range []string{x, y} {
		server.Answer("aggregate", reply(t, drawn))
		f.want("draw", `[{$sample: {size: 1}}]`, "miss", []string{drawn})
	}
}

func TestWithTheServerDown(t *testing.T) {
	all := listings(10)
	f, server := onServer(t, all, `ttl = "0s"`)
	server.Insert("other", `{"_id": 1}`)
	f.want("low", `{_id: {$lt: 5}}`, "miss", all[:5])
	f.want("low", `{_id: {$lt: 5}}`, "miss", all[:5])
	h.Equal(t, "collections", fmt.Sprint(h.Names(t, f.Path("queries/db"))), "[c other]")

	server.Set(mongotest.Down)
	f.Remount()
	h.Equal(t, "collections", fmt.Sprint(h.Names(t, f.Path("queries/db"))), "[c other]")
	f.want("low", `{_id: {$lt: 5}}`, "low.json stale", all[:5])
	f.want("q", `{_id: 1}`, "low.json stale", all[1:2])
	f.save("q", `{_id: 7}`)
	h.WantError(t, "an uncovered query", f.failure("q"), syscall.EIO)
	wantText(t, "the report", f.report("q").Error, "unavailable")
	wantText(t, "the last error", f.Status().LastError, "unavailable")

	server.Set(mongotest.Up)
	h.Eventually(t, func() error { return f.failure("q") })
	f.want("low", `{_id: {$lt: 5}}`, "miss", all[:5])
}

func TestAnotherDatabaseUnderTheSameName(t *testing.T) {
	f, _ := onServer(t, []string{`{"_id":"old"}`})
	f.want("all", `{}`, "miss", []string{`{"_id":"old"}`})
	f.Unmount()
	other := mongotest.Start(t)
	other.Insert("c", `{"_id":"new"}`)
	configure(f.Mount, other.URI())
	f.Start()
	h.Equal(t, "size", f.size("all.result.jsonl"), 0)
	h.Equal(t, "result", f.result("all"), `{"_id":"new"}`+"\n")
	f.Unmount()
}

func TestAStreamThatBreaksOffIsAnError(t *testing.T) {
	server := mongotest.Start(t)
	var documents []string
	for i := range 140 {
		documents = append(documents, fmt.Sprintf(`{"_id":%d,"noise":"%x"}`, i, h.Random(fmt.Sprint(i), 40_000)))
	}
	server.Insert("c", documents...)
	m := h.Start(t, "--max-size", "8MiB", "--memory", "8MiB", "--queries", "db="+server.URI())
	m.WatchLimit(8 * h.MiB)
	f := in(m, "c")
	f.want("all", `{}`, "miss", documents)
	h.Equal(t, "size", f.size("all.result.jsonl"), 0)

	file, err := os.Open(f.path("all.result.jsonl"))
	h.Check(t, err)
	server.Set(mongotest.Down)
	_, err = io.Copy(io.Discard, file)
	h.Check(t, file.Close())
	h.WantError(t, "reading on", err, syscall.EIO)
	wantText(t, "the report", f.report("all").Error, "broke off")
}

func TestNothingIsReadableAtRest(t *testing.T) {
	const content, asked, password = "a confidential value", "a_confidential_field", "a-confidential-password"
	server := mongotest.Start(t)
	server.Insert("confidential_collection", `{"_id":"`+content+`"}`)
	m := h.New(t, "--log-level", "debug", "--queries", "db="+server.URI(),
		"--queries", "locked="+strings.Replace(server.URI(), "://", "://ann:"+password+"@", 1))
	m.Flags = append(m.Flags, "--remote", m.Home+"/remote")
	shown := m.Start().Output
	in(m, "confidential_collection").want("confidential_name", "{"+asked+": null}", "miss", []string{`{"_id":"` + content + `"}`})
	_, err := os.ReadDir(m.Path("queries/locked"))
	h.WantError(t, "a wrong password", err, syscall.EIO)
	shown += m.Larder("status", m.Dir).Want(t, 0, "denies access").Output
	h.WantHidden(t, "the output", map[string][]byte{"output": []byte(shown)}, password)
	m.Unmount()
	for _, dir := range []string{m.CacheDir, m.Home + "/remote"} {
		h.WantHidden(t, dir, h.Contents(t, dir), content, asked, password, "confidential_collection", "confidential_name")
	}
}
