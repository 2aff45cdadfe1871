package paged

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"unicode/utf16"
)

func openText(t testing.TB, name, text, items string) Source {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return openPath(t, path, items)
}

func openPath(t testing.TB, path, items string) Source {
	t.Helper()
	source, err := Open(Options{Source: path, Items: items, PageSize: 12})
	if err != nil {
		t.Fatal(err)
	}
	return source
}

func scanAll(t testing.TB, source Source) (items []string, err error) {
	err = source.Scan(t.Context(), Scan{}, func(item string) error {
		items = append(items, item)
		return nil
	})
	return items, err
}

func inUTF16(text string, order binary.AppendByteOrder) string {
	var data []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		data = order.AppendUint16(data, unit)
	}
	return string(data)
}

func TestAFileReadsTheSameHoweverItIsSaved(t *testing.T) {
	var items []string
	for i := range 1000 {
		items = append(items, fmt.Sprintf(`{"z":%d,"a":[123456789012345678901234567890,1.10],"s":"]},\"\\ é 名前 🃏 <&>"}`, i))
	}
	array := "[" + strings.Join(items, ",") + "]"
	pretty := strings.NewReplacer(`{"z"`, "\n  {\n    \"z\"", `,"a":`, ",\n    \"a\": ").Replace(array)
	noted := strings.NewReplacer(`{"z"`, "/* [\" */ { // }\n\"z\"", `1.10]`, "1.10, # ]\n]", `>"}`, `>",}`).Replace(strings.Join(items, ",\n"))
	shapes := map[string]string{
		"noted.json": "// [\n{\"cards\" /**/ : [" + noted + ", /**/ ],\n} # end", "noted.jsonl": noted + ",\n",
		"array.json": array, "pretty.json": pretty, "lines.jsonl": strings.Join(items, "\n"), "array.jsonl": array,
		"blanks.json":  "\n\n" + strings.Join(items, " \n\n") + "\n\n",
		"wrapped.json": "{\"about\": {\"tags\": [\"x\"]},\n\"cards\": " + pretty + ", \"count\": 1}\n",
		"deeper.json":  `{"data":{"cards":` + array + `}}`,
	}
	for name, clean := range shapes {
		windows := strings.ReplaceAll(clean, "\n", "\r\n")
		for form, text := range map[string]string{
			"clean": clean, "BOM": "\ufeff" + clean, "CRLF": windows,
			"UTF-16LE": inUTF16("\ufeff"+windows, binary.LittleEndian), "UTF-16BE": inUTF16(clean, binary.BigEndian),
		} {
			source := openText(t, name, text, "")
			if got, err := scanAll(t, source); err != nil || !slices.Equal(got, items) {
				t.Errorf("%s, %s: %d items, %v", name, form, len(got), err)
			}
			var got []string
			beyond, err := source.Pages(t.Context(), 70, 90, func(p Page) { got = append(got, p.Items...) })
			if err != nil || beyond != 85 || !slices.Equal(got, items[69*12:]) {
				t.Errorf("%s, %s: the last pages hold %d items and end before %d, %v", name, form, len(got), beyond, err)
			}
		}
	}
}

func TestTheShapeOfAFileIsToldOrNamed(t *testing.T) {
	for _, c := range []struct{ name, text, items, want string }{
		{"a.json", "", "", "[]"},
		{"a.json", " [ ] ", "", "[]"},
		{"a.jsonl", `{"tags": [1, 2]}` + "\n", "", `[{"tags": [1, 2]}]`},
		{"a.json", `{"tags": [1, 2]}`, "", "[1 2]"},
		{"a.json", "[1,2]\n[3]\nnull\n\"x\"", "", `[[1,2] [3] null "x"]`},
		{"a.json", `{"a":[1],"b":{"c":{"d":{"e":[2]}}}}`, "b.c.d.e", "[2]"},
		{"a.json", `{"a":[1],"b":[2]}`, "", "several arrays, [\"a\" \"b\"]; set `items`"},
		{"a.json", `{"a":[1]}`, "b", "change `items`"},
		{"a.json", `{"a":1}`, "", "no array"},
		{"a.jsonl", "{}\n{}", "b", "take `items` out"},
		{"a.jsonl", "{}\n\n{\"a\":}\n{}", "", "line 3: not JSON"},
		{"a.jsonl", "{}\n{\"a\":1\n{}", "", "line 3: not JSON"},
		{"a.json", "[1,\n2,\n]", "", "[1 2]"},
		{"a.json", "[1,\n2,\n,]", "", "line 3: not JSON"},
		{"a.json", "[,]", "", "line 1: not JSON"},
		{"a.json", "[[,]]", "", "line 1: not JSON"},
		{"a.json", "[[1,,]]", "", "line 1: not JSON"},
		{"a.json", "[1,2],", "", "line 1: not JSON"},
		{"a.json", "# none yet", "", "[]"},
		{"a.json", "[1/**/,2// two\n,3#\n]/***/", "", "[1 2 3]"},
		{"a.json", `["// a", {"/* b": "#,]",},]`, "", `["// a" {"/* b": "#,]"}]`},
		{"a.json", "[[1/**/2]]", "", "line 1: not JSON"},
		{"a.json", "[[1/2]]", "", "line 1: not JSON"},
		{"a.json", "[1,\n/", "", "line 2: not JSON"},
		{"a.json", "/*\n*/[[1, /*\n*/ 2], //\n[/*\n*/x]]", "", "line 5: not JSON"},
		{"a.json", "[1]\n/*/ 2\n", "", "line 2: a comment is not closed"},
		{"a.json", "[\n[1 /* 2]]", "", "line 2: a comment is not closed"},
		{"a.jsonl", "{},\n", "", "[{}]"},
		{"a.csv", "1,2\n3,4", "", "line 1: not JSON"},
		{"a.json", "[1,\n2", "", "line 2: the JSON breaks off"},
		{"a.json", "[1,\n\"caf\xe9\"]", "", "line 2: neither UTF-8 nor UTF-16"},
		{"a.csv", "id,name\n1,x", "", "line 1: not JSON"},
		{"a.json", strings.Repeat("[", 1<<20), "", "nested over 256 deep"},
		{"a.json", strings.Repeat(`{"a":`, 1<<20), "", "nested over 256 deep"},
		{"a.json", `["` + strings.Repeat("x", MaxBytes) + `"]`, "", "over 32 MiB"},
	} {
		items, err := scanAll(t, openText(t, c.name, c.text, c.items))
		got := fmt.Sprint(items)
		if err != nil {
			got = err.Error()
		}
		if !strings.Contains(got, c.want) || err != nil && (items != nil || !Final(err)) {
			t.Errorf("%.40q: got %d items and %.200s, want %s", c.text, len(items), got, c.want)
		}
	}
}

func TestWhatIsNoFileIsRefusedAtOnce(t *testing.T) {
	dir := t.TempDir()
	if err := syscall.Mkfifo(dir+"/fifo", 0o600); err != nil {
		t.Fatal(err)
	}
	for _, path := range []string{dir, dir + "/fifo", dir + "/missing"} {
		if _, err := scanAll(t, openPath(t, path, "")); err == nil || os.IsNotExist(err) || !strings.Contains(err.Error(), "`source`") {
			t.Errorf("%s: %v", path, err)
		}
	}
}

func TestRealCardsAreFoundUnderTheirKey(t *testing.T) {
	for name, want := range map[string]int{"pokemon.json": 663, "tarot.json": 78} {
		path := "../../../shared/data/" + name
		if _, err := os.Stat(path); err != nil {
			t.Skip("the outside data is absent")
		}
		if items, err := scanAll(t, openPath(t, path, "")); err != nil || len(items) != want {
			t.Errorf("%s: %d items, %v", name, len(items), err)
		}
	}
}

func FuzzArrayAgreesWithEncodingJSON(f *testing.F) {
	f.Add(`1, "a\"]", {"b":[null]}, -1e5`)
	f.Add(`1 2`)
	f.Add("[1, /* a */], // b\n")
	f.Fuzz(func(t *testing.T, inside string) {
		var want []json.RawMessage
		text := "[" + inside + "]"
		items, err := scanAll(t, openText(t, "a.json", text, ""))
		if _, bad := validate(text[:min(len(text), MaxDepth)]); bad == nil && json.Unmarshal([]byte(text), &want) == nil && len(items) != len(want) {
			t.Errorf("%d items and %v, want %d", len(items), err, len(want))
		}
		for _, item := range items {
			if !json.Valid([]byte(item)) || strings.ContainsAny(item, "\r\n") {
				t.Errorf("the item %q is not JSON on one line", item)
			}
		}
	})
}
