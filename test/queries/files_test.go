package queries

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"unicode/utf16"

	h "github.com/larderfs/larder/test/internal/harness"
)

func TestAQueryFileAndItsSiblings(t *testing.T) {
	all := listings(20)
	f := onExports(t, all)
	f.save("q", `{_id: {$lt: 3}}`)
	h.Write(t, f.path("notes.txt"), []byte("mine"))
	h.Equal(t, "names", fmt.Sprint(h.Names(t, f.dir)), "[notes.txt q.json q.report.json q.result.jsonl]")
	h.Equal(t, "sizes", f.size("q.result.jsonl")+f.size("q.report.json"), 0)
	h.WantXattr(t, f.path("q.result.jsonl"), "user.larder.state", "absent")

	var report map[string]json.RawMessage
	h.Check(t, json.Unmarshal(h.Read(t, f.path("q.report.json")), &report))
	h.Equal(t, "keys", fmt.Sprint(slices.Sorted(maps.Keys(report))), "[count covered_by covered_by_all elapsed_ms error evicted hit kept query stale why]")
	h.Equal(t, "a report is no run", f.report("q").Hit, false)
	f.Kill()
	f.Start()
	h.Equal(t, "size", f.size("q.result.jsonl"), len(lines(all[:3])))
	h.WantXattr(t, f.path("q.result.jsonl"), "user.larder.state", "cached")

	old := h.Open(t, f.path("q.result.jsonl"), os.O_RDONLY)
	h.Equal(t, "covered by", f.report("q").CoveredBy, "q.json")
	f.save("q", `{_id: {$lt: 5}}`)
	h.Equal(t, "sizes after saving", f.size("q.result.jsonl")+f.size("q.report.json"), 0)
	h.Equal(t, "result", f.result("q"), lines(all[:5]))
	content := make([]byte, 4096)
	n, _ := old.Read(content)
	h.Equal(t, "the result that was open", string(content[:n]), lines(all[:3]))
	h.Check(t, old.Close())

	h.Check(t, os.Remove(f.path("q.result.jsonl")))
	f.want("q", `{_id: {$lt: 5}}`, "miss", all[:5])
	for _, name := range []string{"q.result.jsonl", "q.report.json", "new.result.jsonl"} {
		if err := os.WriteFile(f.path(name), nil, 0o644); !os.IsPermission(err) {
			t.Errorf("creating %s: %v", name, err)
		}
		h.WantError(t, "renaming to "+name, os.Rename(f.path("notes.txt"), f.path(name)), syscall.EPERM)
	}
	h.WantError(t, "a file beside the collections", os.WriteFile(f.Path("queries/db/x.json"), nil, 0o644), syscall.EPERM)

	h.Check(t, os.Remove(f.Home+"/exports/c.jsonl"))
	h.WantContent(t, f.path("notes.txt"), []byte("mine"))
	h.Check(t, os.Remove(f.path("q.json")))
	h.Equal(t, "names", fmt.Sprint(h.Names(t, f.dir)), "[notes.txt]")
}

func TestEditorsSave(t *testing.T) {
	h.NeedTools(t, "vim")
	all := listings(10)
	f := onExports(t, all)
	f.want("q", `{_id: 1}`, "miss", all[1:2])
	for i, edit := range []string{
		`vim -Nu NONE -es -c 'set backup backupcopy=no' -c s/1/2/ -c wq q.json`,
		`vim -Nu NONE -es -c 'set backupcopy=yes' -c s/2/3/ -c wq q.json`,
		`sed -i s/3/4/ q.json`,
		`echo '{_id: 5}' > .tmp.json; mv .tmp.json q.json`,
		`echo '{_id: 6}' > ../../../q.json; mv ../../../q.json .`,
		`echo '{_id: 7}' > ~/q.json; touch -r q.json ~/q.json; cp -p ~/q.json q.json`,
	} {
		f.Shell("cd " + f.dir + "; " + edit)
		h.Equal(t, edit, f.result("q"), lines(all[i+2:i+3]))
	}
}

func TestQueryFilesOutlastEviction(t *testing.T) {
	all := listings(10)
	f := onExports(t, all, "--max-size", "8MiB", "--when-full", "evict")
	f.want("q", `{}`, "miss", all)
	f.want("pinned", `{filter: {}, limit: 1}`, "q.json", all[:1])
	f.Larder("evict", f.dir).Want(t, 0)
	f.Larder("pin", f.path("pinned.result.jsonl")).Want(t, 0)
	for i := range 20 {
		h.Check(t, f.Put(fmt.Sprint(i), h.MiB))
	}
	h.WantContent(t, f.path("q.json"), []byte(`{}`))
	f.want("pinned", `{filter: {}, limit: 1}`, "pinned.json", all[:1])
	f.want("q", `{}`, "miss", all)
}

func inUTF16(text string, order binary.AppendByteOrder) string {
	var data []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		data = order.AppendUint16(data, unit)
	}
	return string(data)
}

// asSaved is a text as editors on other systems leave it.
func asSaved(text string) []string {
	crlf := strings.ReplaceAll(text, "\n", "\r\n")
	return []string{text, "\ufeff" + crlf, inUTF16("\ufeff"+crlf, binary.LittleEndian), inUTF16("\ufeff"+text, binary.BigEndian)}
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	const (
		id        = `{"$oid":"0123456789abcdef01234567"}`
		relaxed   = `{"_id":` + id + `,"name":"Café","at":{"$date":"2024-05-01T00:00:00Z"},"n":5}`
		canonical = `{"_id":` + id + `,"name":"Café","at":{"$date":{"$numberLong":"1714521600000"}},"n":{"$numberInt":"5"}}`
		shell     = "// note\n{\n _id: ObjectId('0123456789abcdef01234567'), name: /^café/i, /* note */\n at: {$lte: ISODate('2024-06-01')}, n: NumberLong(5),\n}\n"
	)
	f := onExports(t, nil)
	f.want("q", `{}`, "miss", nil)
	for _, export := range slices.Concat(asSaved(relaxed+"\n{}\n"), asSaved("[\n"+canonical+",\n{}\n]\n")) {
		h.Write(t, f.Home+"/exports/c.jsonl", []byte(export))
		for i, text := range asSaved(shell) {
			f.want("q", text, []string{"miss", "q.json"}[min(i, 1)], []string{relaxed})
		}
	}
	for _, list := range asSaved("# all\n\n  q.json \n\"q.json\"\nq.result.jsonl\n.\\q.json") {
		h.Write(t, f.path("list.txt"), []byte(list))
		f.Larder("query", f.dir, "list.txt").Want(t, 0, "3 queries (3 hits")
	}
}

func TestBadQueriesSayWhereAndWhy(t *testing.T) {
	f := onExports(t, listings(3))
	f.want("all", `{}`, "miss", listings(3))
	for text, cause := range map[string]string{
		"{\n  \"beds\": ?\n}":                    "line 2, column 11",
		"":                                       "empty",
		`[{"$group": {"_id": null}}]`:            "$group",
		`{filter: {}, projection: {a: 1, b: 0}}`: "line 1, column",
		strings.Repeat(`{"a":`, 100_000):         "deep",
		strings.Repeat(" ", 5*h.MiB) + "{}":      "larger than",
	} {
		f.save("bad", text)
		h.WantError(t, cause, f.failure("bad"), syscall.EINVAL)
		wantText(t, "the report", f.report("bad").Error, cause)
	}
}
