package pcre

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"sync"
	"unicode"
)

// A set is characters, spelled out so that no class of Go's is trusted to equal PCRE2's.
type set []span

type span struct{ low, high rune }

// spans makes a set from the two ends of each span.
func spans(ends string) (s set) {
	for pair := range slices.Chunk([]rune(ends), 2) {
		s = append(s, span{pair[0], pair[1]})
	}
	return s
}

var posixSets = map[string]set{
	"alnum": spans("09AZaz"), "alpha": spans("AZaz"), "ascii": spans("\x00\x7f"), "blank": spans("\t\t  "),
	"cntrl": spans("\x00\x1f\x7f\x7f"), "digit": spans("09"), "graph": spans("!~"), "lower": spans("az"),
	"print": spans(" ~"), "punct": spans("!/:@[`{~"), "space": spans("\t\r  "), "upper": spans("AZ"),
	"word": spans("09AZ__az"), "xdigit": spans("09AFaf"),
}

var escapeSets = map[byte]set{
	'd': posixSets["digit"], 's': posixSets["space"], 'w': posixSets["word"],
	'h': spans("\t\t  \u00a0\u00a0\u1680\u1680\u180e\u180e\u2000\u200a\u202f\u202f\u205f\u205f\u3000\u3000"),
	'v': spans("\n\r\u0085\u0085\u2028\u2029"),
}

// scriptExtensions are the characters that PCRE2 counts to a script besides its own, as of Unicode 14.
var scriptExtensions = map[string]set{
	"Arabic":   spans("\u060c\u060c\u061b\u061b\u061f\u061f\u0640\u0640\u064b\u0655\u0670\u0670\ufd3e\ufd3f\U000102e0\U000102fb"),
	"Cyrillic": spans("\u0485\u0486\u1df8\u1df8\u2e43\u2e43"),
	"Greek":    spans("\u0342\u0342\u0345\u0345\u1dc0\u1dc1"),
	"Hangul":   spans("\u3001\u3003\u3008\u3011\u3013\u301f\u3030\u3030\u3037\u3037\u30fb\u30fb\ufe45\ufe46\uff61\uff65"),
	"Hebrew":   nil,
	"Hiragana": spans("\u3001\u3003\u3008\u3011\u3013\u301f\u3030\u3035\u3037\u3037\u303c\u303d\u3099\u309c\u30a0\u30a0\u30fb\u30fc\ufe45\ufe46\uff61\uff65\uff70\uff70\uff9e\uff9f"),
	"Katakana": spans("\u3001\u3003\u3008\u3011\u3013\u301f\u3030\u3035\u3037\u3037\u303c\u303d\u3099\u309c\u30a0\u30a0\u30fb\u30fc\ufe45\ufe46\uff61\uff65\uff70\uff70\uff9e\uff9f"),
	"Latin":    spans("\u0363\u036f\u0485\u0486\u0951\u0952\u10fb\u10fb\u202f\u202f\u20f0\u20f0\ua700\ua707\ua92e\ua92e"),
	"Thai":     nil,
}

func propertySet(name string) (s set, ok bool) {
	table := unicode.Categories[name]
	if extension, ok := scriptExtensions[name]; ok {
		table, s = unicode.Scripts[name], slices.Clone(extension)
	} else if table == nil || name == "C" || name == "Cn" || name == "LC" { // those hold the unassigned, or have another name
		return nil, false
	}
	add := func(low, high, stride rune) {
		if stride == 1 {
			s = append(s, span{low, high})
			return
		}
		for r := low; r <= high; r += stride {
			s = append(s, span{r, r})
		}
	}
	for _, r := range table.R16 {
		add(rune(r.Lo), rune(r.Hi), rune(r.Stride))
	}
	for _, r := range table.R32 {
		add(rune(r.Lo), rune(r.Hi), rune(r.Stride))
	}
	return s.merged(), true
}

// merged sorts a set in place, and joins spans that touch.
func (s set) merged() set {
	slices.SortFunc(s, func(a, b span) int { return cmp.Compare(a.low, b.low) })
	out := s[:0]
	for _, next := range s {
		if last := len(out) - 1; last >= 0 && next.low <= out[last].high+1 {
			out[last].high = max(out[last].high, next.high)
		} else {
			out = append(out, next)
		}
	}
	return out
}

// negatedIf needs a merged set.
func (s set) negatedIf(negate bool) set {
	if !negate {
		return s
	}
	out, low := set{}, rune(0)
	for _, next := range s {
		if next.low > low {
			out = append(out, span{low, next.low - 1})
		}
		low = next.high + 1
	}
	if low <= unicode.MaxRune {
		out = append(out, span{low, unicode.MaxRune})
	}
	return out
}

// cased lists the characters that have another case, in order.
var cased = sync.OnceValue(func() (all []rune) {
	for r := range rune(unicode.CaseRanges[len(unicode.CaseRanges)-1].Hi + 1) {
		if unicode.SimpleFold(r) != r {
			all = append(all, r)
		}
	}
	return all
})

// folded adds each character's other cases.
func (s set) folded() set {
	s = s.merged()
	out := slices.Clone(s)
	for _, within := range s {
		first, _ := slices.BinarySearch(cased(), within.low)
		end, _ := slices.BinarySearch(cased(), within.high+1)
		for _, r := range cased()[first:end] {
			for other := unicode.SimpleFold(r); other != r; other = unicode.SimpleFold(other) {
				if other < within.low || other > within.high {
					out = append(out, span{other, other})
				}
			}
		}
	}
	return out.merged()
}

func (s set) text() string {
	if len(s) == 0 {
		return `[^\x00-\x{10ffff}]`
	}
	var text strings.Builder
	for _, each := range s {
		fmt.Fprintf(&text, `\x{%x}-\x{%x}`, each.low, each.high)
	}
	return "[" + text.String() + "]"
}
