package extjson

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"strings"
	"testing"
	"testing/iotest"
	"unicode/utf16"

	"go.mongodb.org/mongo-driver/v2/bson"
)

// spellings gives, for canonical Extended JSON, other ways to write the same.
var spellings = map[string][]string{
	`{"$numberInt":"-16"}`:                                                  {`-16`, `-0x10`, `NumberInt(-16)`, `Int32("-16")`},
	`{"$numberLong":"9007199254740993"}`:                                    {`9007199254740993`, `NumberLong(9007199254740993)`, `Long('9007199254740993')`},
	`{"$numberDouble":"0.5"}`:                                               {`0.5`, `.5`, `+5e-1`, `Double(0.5)`},
	`{"$numberDouble":"2"}`:                                                 {`2.0`, `2.`, `Double(2)`},
	`{"$numberDouble":"1E+19"}`:                                             {`10000000000000000000`},
	`{"$numberDouble":"-Infinity"}`:                                         {`-Infinity`},
	`{"$numberDecimal":"1.50"}`:                                             {`NumberDecimal("1.50")`, `Decimal128('1.50')`},
	`{"$oid":"507f1f77bcf86cd799439011"}`:                                   {`ObjectId("507F1F77BCF86CD799439011")`, `new ObjectId ( '507f1f77bcf86cd799439011' )`},
	`{"$date":{"$numberLong":"86400000"}}`:                                  {`{"$date":"1970-01-02T00:00:00Z"}`, `{$date: 86400000}`, `ISODate("1970-01-02")`, `new Date("1970-01-02 01:00:00.000+0100")`},
	`{"$date":{"$numberLong":"-1"}}`:                                        {`ISODate("1969-12-31T23:59:59.999Z")`},
	`{"$date":{"$numberLong":"1120"}}`:                                      {`ISODate("1970-01-01T00:00:01.12")`},
	`{"$timestamp":{"t":4294967295,"i":2}}`:                                 {`Timestamp(4294967295, 2)`, `Timestamp({i: 2, t: 4294967295})`},
	`{"$binary":{"base64":"AQI=","subType":"80"}}`:                          {`BinData(128, "AQI=")`, `HexData(128, "0102")`, `{$type: "80", $binary: "AQI="}`, `Binary.createFromBase64("AQI=", 128)`},
	`{"$binary":{"base64":"AQI=","subType":"02"}}`:                          nil,
	`{"$binary":{"base64":"ABEiM0RVZneImaq7zN3u/w==","subType":"04"}}`:      {`UUID("00112233-4455-6677-8899-aabbccddeeff")`, `{$uuid: "00112233445566778899aabbccddeeff"}`},
	`{"$regularExpression":{"pattern":"a/[/]\\d","options":"im"}}`:          {`/a\/[/]\d/mi`, `RegExp("a/[/]\\d", "im")`, `{$regex: "a/[/]\\d", $options: "mi"}`},
	`{"$code":"f"}`:                                                         {`Code("f")`},
	`{"$code":"f","$scope":{"a":true}}`:                                     {`Code("f", {a: true})`, `{$scope: {a: true}, $code: "f"}`},
	`{"$symbol":"s"}`:                                                       {`BSONSymbol("s")`},
	`{"$minKey":1}`:                                                         {`MinKey`, `MinKey()`},
	`{"$maxKey":1}`:                                                         {`MaxKey`},
	`{"$undefined":true}`:                                                   {`undefined`},
	`{"$dbPointer":{"$ref":"c","$id":{"$oid":"507f1f77bcf86cd799439011"}}}`: nil,
	`{"$ref":"c","$id":null}`:                                               {`DBRef("c", null)`},
	`"é🥫'\"\n\u0000\u001b\u009b//"`:                                         {`'\xe9\ud83e\udd6b\'"\n\0\x1b\x9b\//'`},
	`{"é.b":[false,{}],"$gt":[]}`:                                           {"{ // one\n é.b /* two */ :\u00a0[false, {},], # three\n '$gt': [],}"},
}

func readAll(r io.Reader) (docs []bson.Raw, _ error) {
	for doc, err := range Documents(r) {
		if err != nil {
			return docs, err
		}
		docs = append(docs, bytes.Clone(doc))
	}
	return docs, nil
}

func byDriver(t *testing.T, text string) (doc bson.Raw) {
	t.Helper()
	if err := bson.UnmarshalExtJSON([]byte(text), false, &doc); err != nil {
		t.Fatalf("%s: %v", text, err)
	}
	return doc
}

func TestReadingAndWritingAgreeWithTheDriver(t *testing.T) {
	for canonical, others := range spellings {
		want := byDriver(t, `{"v":`+canonical+`}`)
		line, err := AppendLine(nil, want)
		if err != nil || !bytes.Equal(byDriver(t, string(line)), want) || bytes.ContainsAny(line[:len(line)-1], "\n\x1b\u009b") {
			t.Errorf("%s is written as %q, %v", canonical, line, err)
		}
		for _, text := range append(others, canonical, string(line[5:len(line)-2])) {
			if got, err := readAll(strings.NewReader(`{v: ` + text + `}`)); err != nil || len(got) != 1 || !bytes.Equal(got[0], want) {
				t.Errorf("%s: got %v, %v, want %s", text, got, err, canonical)
			}
		}
	}
}

func TestDecimalsAreWrittenAsByTheDriver(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	for range 5000 {
		digits := fmt.Sprintf("%017d%017d", random.Int64N(1e17), random.Int64N(1e17))[random.IntN(34):]
		d, err := bson.ParseDecimal128(fmt.Sprintf("%s%sE%d", []string{"", "-"}[random.IntN(2)], digits, random.IntN(60)-50))
		if err != nil {
			t.Fatal(err)
		}
		want := `{"v":{"$numberDecimal":"` + d.String() + `"}}` + "\n"
		if got, err := AppendLine(nil, byDriver(t, want)); string(got) != want || err != nil {
			t.Fatalf("got %s, %v, want %s", got, err, want)
		}
	}
}

func TestMalformedBSONIsNotWritten(t *testing.T) {
	for canonical := range spellings {
		doc := byDriver(t, `{"v":`+canonical+`}`)
		for n := range doc {
			if line, err := AppendLine(nil, doc[:n]); err == nil {
				t.Errorf("%s cut to %d bytes is written as %s", canonical, n, line)
			}
		}
	}
}

func TestErrorsGiveTheirPlace(t *testing.T) {
	for text, want := range map[string]string{
		"":                            "line 1, column 1: the file is empty",
		"{é: 1\r\n b: 2}":             "line 2, column 2: expected ',' or '}', found 'b'",
		"{a: [1, 2":                   "line 1, column 10: expected ',' or ']', but the file ends",
		"{a: 1,,}":                    "line 1, column 7: expected a field name",
		"{a: 'x\n'}":                  "line 1, column 5: this string is not closed",
		"{a: /x\\":                    "line 1, column 8:",
		"{} /* x":                     "line 1, column 4: this comment is not closed",
		"{} {}":                       "line 1, column 4: expected the end of the file",
		`{a: "\d"}`:                   "line 1, column 6: unknown escape",
		`{a: "\u12"}`:                 "needs 4 hexadecimal digits",
		`{a: “x”}`:                    "line 1, column 5: expected a value, found the curly quote",
		`{a: Porto}`:                  `line 1, column 5: unknown word "Porto"`,
		`{a: 01234}`:                  "cannot start with 0",
		`{a: 1e999}`:                  "not a number that BSON can hold",
		`{a: 2024-01-31}`:             "not a number",
		`{a: ObjectId("12")}`:         "line 1, column 5: ObjectId needs 24 hexadecimal digits",
		`{a: new Date()}`:             "Date needs a date",
		`{a: Date(2024, 1)}`:          "Date needs a date",
		`{a: {$date: "1/2/24"}}`:      "line 1, column 5: $date needs a date",
		`{a: {$date: 1, b: 1}}`:       "$date must be alone",
		`{a: NumberInt(3e9)}`:         "at most 32 bits",
		`{"a\0": 1}`:                  "cannot hold a NUL",
		"{a: 'caf\xe9'}":              "line 1, column 9: this is neither UTF-8 nor UTF-16",
		`db.flats.find({})`:           "without the db.flats.find(…)",
		strings.Repeat("[", 257):      "line 1, column 257: objects and arrays nest more than 256 deep",
		strings.Repeat("Code(", 1000): "nest more than 256 deep",
	} {
		if _, err := Parse([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q: got %v, want %s", text, err, want)
		}
	}
}

func TestExportLayouts(t *testing.T) {
	var wide []byte
	for _, unit := range utf16.Encode([]rune("\ufeff{a: 1}\r\n{a: 2}\r\n")) {
		wide = binary.LittleEndian.AppendUint16(wide, unit)
	}
	for text, count := range map[string]int{
		"": 0, "\ufeff\r\n": 0, "[]": 0, "// none": 0, "{a:1}\n\n{a:2}": 2, "{a:1},\r{a:2},": 2, "[\n {a:1},\n {a:2},\n]\n": 2, "[{a:1}]\n[{a:2}];": 2, string(wide): 2,
	} {
		docs, err := readAll(strings.NewReader(text))
		if len(docs) != count || err != nil || count > 0 && docs[1].Lookup("a").Int32() != 2 {
			t.Errorf("%q: got %v, %v", text, docs, err)
		}
	}
	for text, want := range map[string]string{
		"[{a:1},\n": "line 2, column 1: expected a document, but the file ends",
		"[{a:1}":    "expected ',' or ']', but the file ends",
		"{a:1}\n7":  "line 2, column 1: expected a document",
		"[[{a:1}]]": "expected a document",
		`{$date:1}`: "found a single value",
		strings.Repeat("{a: 1}\n", 50_000) + " {a: }":     "line 50001, column 6: expected a value",
		"[" + strings.Repeat("{é: 1},", 50_000) + "?":     "line 1, column 350002: expected a document",
		`{a: "` + strings.Repeat("x", maxDocument) + `"}`: "larger than 16 MiB",
		string(wide[:len(wide)-1]):                        "UTF-16 text is cut off",
	} {
		if _, err := readAll(strings.NewReader(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q: got %v, want %s", text, err, want)
		}
	}
}

// Whatever byte the window ends at, the parser must ask for more or have the whole document.
func TestADocumentMayBeCutAnywhereByTheWindow(t *testing.T) {
	for _, others := range spellings {
		for _, spelling := range others {
			text := []byte("/* a */\u00a0// b\n{v: " + spelling + "}")
			for n := range text {
				p := parser{text: text[:n]}
				if (layout{}).step(&p); !p.starved {
					t.Errorf("%q was taken as final: %s", text[:n], p.cause)
				}
			}
		}
	}
}

func TestAReadErrorIsNotTheEndOfAnExport(t *testing.T) {
	if _, err := readAll(io.MultiReader(strings.NewReader("{a: 1}\n"), iotest.ErrReader(io.ErrUnexpectedEOF))); !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("got %v", err)
	}
}

func FuzzParse(f *testing.F) {
	for canonical, others := range spellings {
		f.Add("{v: [" + strings.Join(append(others, canonical), ",") + "]}")
	}
	f.Fuzz(func(t *testing.T, text string) {
		parsed, err := Parse([]byte(text))
		if err != nil || !parsed.IsDocument() {
			return
		}
		if _, err := AppendLine(nil, parsed.Data); err != nil || bson.Raw(parsed.Data).Validate() != nil {
			t.Fatalf("it gives malformed BSON: %x", parsed.Data)
		}
	})
}
