package value_test

import (
	"bytes"
	"cmp"
	"math"
	"math/big"
	"math/rand/v2"
	"strconv"
	"testing"

	"github.com/larderfs/larder/cache/query/internal/extjson"
	"github.com/larderfs/larder/cache/query/internal/value"
)

func parse(t *testing.T, text string) value.Value {
	t.Helper()
	parsed, err := extjson.Parse([]byte(text))
	if err != nil {
		t.Fatalf("%s: %v", text, err)
	}
	return parsed.Value
}

func checkOrder(t *testing.T, a, b string, want int) {
	t.Helper()
	x, y := parse(t, a), parse(t, b)
	keyX, keyY := value.AppendKey(nil, x), value.AppendKey(nil, y)
	byKey := bytes.Compare(keyX, keyY)
	value.Invert(keyX)
	value.Invert(keyY)
	if direct, inverted := value.Compare(x, y), bytes.Compare(keyX, keyY); direct != want || byKey != want || inverted != -want {
		t.Errorf("%s against %s: got %d, by key %d, by inverted key %d, want %d", a, b, direct, byKey, inverted, want)
	}
}

func TestOrderOfValues(t *testing.T) {
	ascending := [][]string{ // the values of a row are equal
		{"MinKey"}, {"undefined"}, {"null"},
		{"NaN", `Decimal("NaN")`}, {"-Infinity", `Decimal("-Infinity")`}, {`Decimal("-1E+6000")`}, {`Decimal("-1E+400")`}, {"-1e308"},
		{"-9223372036854775808", "-9223372036854775808.0"}, {"-9223372036854775807"}, {"-0.1"}, {`Decimal("-0.1")`}, {`Decimal("-1E-6000")`},
		{"0", "-0.0", `Decimal("-0E+9")`}, {`Decimal("1E-6176")`}, {"5e-324"},
		{`Decimal("0.1")`, `Decimal("0.100")`}, {`Decimal("0.1000000000000000055511151231257827")`}, {"0.1"},
		{"1.5", `Decimal("1.50")`}, {"9007199254740992", "9007199254740992.0"}, {"9007199254740993", `Decimal("9007199254740993")`},
		{"9223372036854775807"}, {"9223372036854775808"}, {`Decimal("1E+400")`}, {"Infinity", `Decimal("Infinity")`},
		{`""`}, {`"a"`, `{$symbol: "a"}`}, {`"a\0"`}, {`"a\0b"`}, {`"a\x01"`}, {`"é"`},
		{"{}"}, {"{b: 1}", "{b: 1.0}"}, {"{b: 1, a: 1}"}, {"{b: 2}"}, {"{c: 0}"}, {`{a: "x"}`},
		{"[]"}, {"[1]"}, {"[1, null]"}, {"[2]"}, {"[[]]"},
		{`HexData(5, "ff")`}, {`HexData(0, "0000")`}, {`HexData(1, "0000")`},
		{`ObjectId("000000000000000000000001")`}, {`ObjectId("ff0000000000000000000000")`}, {"false"}, {"true"},
		{"Date(-1)"}, {"Date(0)"}, {"Date(256)"}, {"Timestamp(1, 4294967295)"}, {"Timestamp(4294967295, 0)"},
		{"/a/"}, {"/a/i"}, {"/ab/"}, {`Code("f")`}, {`Code("f", {a: 1})`}, {`Code("f", {a: 2})`}, {"MaxKey"},
	}
	for i, row := range ascending {
		for j, other := range ascending {
			for _, a := range row {
				for _, b := range other {
					checkOrder(t, a, b, cmp.Compare(i, j))
				}
			}
		}
	}
}

// Each double is set against the decimals and the integer closest to it, with exact fractions as the judge.
func TestNumbersCompareByExactValue(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 200 {
		f := math.Ldexp(random.Float64()-0.5, []int{3, 62, random.IntN(2000) - 1000}[random.IntN(3)])
		exact := map[string]*big.Rat{strconv.FormatFloat(f, 'e', -1, 64): new(big.Rat).SetFloat64(f)}
		for _, digits := range []int{-1, 20, 33} {
			text := strconv.FormatFloat(f, 'e', digits, 64)
			exact[`Decimal("`+text+`")`], _ = new(big.Rat).SetString(text)
		}
		if math.Abs(f) < 1<<62 {
			exact[strconv.FormatInt(int64(f)+1, 10)] = big.NewRat(int64(f)+1, 1)
		}
		for a, x := range exact {
			for b, y := range exact {
				checkOrder(t, a, b, x.Cmp(y))
			}
			want := new(big.Int).Quo(x.Num(), x.Denom())
			if n, whole, fits := parse(t, a).Truncate(); fits != want.IsInt64() || fits && (n != want.Int64() || whole != x.IsInt()) {
				t.Errorf("%s is cut to %d, whole %v, fits %v", a, n, whole, fits)
			}
		}
	}
}
