package pcre

import (
	"regexp"
	"strings"
)

var (
	groupName  = regexp.MustCompile(`^\?(?:P?<([A-Za-z_]\w{0,31})>|'([A-Za-z_]\w{0,31})')`)
	groupFlags = regexp.MustCompile(`^\?([imsx]*)(?:-([imsx]*))?([:)])`)
)

// group reads what follows a (.
func (t *translator) group() piece {
	outer := t.flags
	if name := t.match(groupName); name != nil {
		if t.names[name[1]+name[2]] {
			t.invalid("two groups have the same name")
		}
		t.names[name[1]+name[2]] = true
	} else if change := t.match(groupFlags); change != nil {
		if strings.Contains(change[1], "xx") {
			t.decline("the xx option")
		}
		for i, letter := range change[1] + change[2] {
			t.set(letter, i < len(change[1]))
		}
		if change[3] == ")" {
			return piece{fixed: true}
		}
	} else {
		t.declineSpecialGroup()
	}
	if t.depth++; t.depth > maxNesting {
		t.decline("deeply nested groups")
	}
	inner := t.alternatives()
	if !t.take(")") {
		t.invalid("a ( has no )")
	}
	t.depth--
	t.flags, inner.text = outer, "(?:"+inner.text+")"
	return inner
}

func (t *translator) declineSpecialGroup() {
	switch {
	case t.take("?="), t.take("?!"), t.take("?<="), t.take("?<!"):
		t.decline("look-around")
	case t.take("?>"):
		t.decline("an atomic group")
	case t.take("*"):
		t.decline("a (*…) verb")
	case t.take("?"):
		t.decline("a special (?…) group")
	}
}
