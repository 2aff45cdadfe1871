package match

import (
	"slices"
)

// A Prover proves that each document matching one filter matches another. It never proves what is false.
//
// It takes each fact alone, since with arrays two tests of one path may be met by different elements.
type Prover struct {
	Steps int // the work that is left; with none, nothing is proved
}

// maxSplits bounds the stack, and the depth of cases within cases.
const maxSplits = 64

func (p *Prover) spend(steps int) bool {
	p.Steps -= steps
	return p.Steps > 0
}

// Implies reports whether each document that matches given surely matches goal.
func (p *Prover) Implies(given, goal *Filter) bool {
	if goal.op != and {
		return p.Gap(given, goal) == nil
	}
	for _, part := range goal.parts { // apart, so that their cases do not multiply
		if p.Gap(given, part) != nil {
			return false
		}
	}
	return true
}

// Gap returns nil if given implies goal. Otherwise it returns a case of given for which there is no proof:
// one with no alternatives left in it, unless the work ran out.
func (p *Prover) Gap(given, goal *Filter) *Filter { return p.gap(given, goal, 0) }

func (p *Prover) gap(given, goal *Filter, depth int) *Filter {
	if p.Follows(given, goal) {
		return nil
	}
	facts := given.facts()
	i := p.choose(facts, goal)
	if i < 0 || depth == maxSplits {
		return given
	}
	for n := range max(len(facts[i].parts), len(facts[i].values)) {
		if !p.spend(len(facts)) {
			return given
		}
		narrowed := slices.Clone(facts)
		narrowed[i] = facts[i].alternative(n)
		if gap := p.gap(All(narrowed...), goal, depth+1); gap != nil {
			return gap
		}
	}
	return nil
}

// facts returns filters that all hold where f does.
func (f *Filter) facts() []*Filter {
	if f.op == and {
		return f.parts
	}
	return []*Filter{f}
}

// choose returns the fact to split into cases, or -1. It prefers one about a field that goal tests.
func (p *Prover) choose(facts []*Filter, goal *Filter) int {
	chosen := -1
	for i, fact := range facts {
		if fact.op == or || fact.op == in && !fact.negated && len(fact.values) > 1 {
			if p.related(fact, goal) {
				return i
			}
			if chosen < 0 {
				chosen = i
			}
		}
	}
	return chosen
}

func (p *Prover) related(a, b *Filter) bool {
	switch {
	case !p.spend(1):
		return false
	case !a.isLeaf():
		return slices.ContainsFunc(a.parts, func(part *Filter) bool { return p.related(part, b) })
	case !b.isLeaf():
		return p.related(b, a)
	}
	return a.field == b.field
}

// alternative returns one part of an or, or an in for one of its values.
func (f *Filter) alternative(n int) *Filter {
	if f.op == or {
		return f.parts[n]
	}
	one := *f
	one.values = f.values[n : n+1]
	return &one
}

// Follows is Implies without splitting given into cases: quick, and as strong where given has no alternatives.
func (p *Prover) Follows(given, goal *Filter) bool {
	if goal.op == and && len(goal.parts) == 0 {
		return true
	}
	if !p.spend(1) {
		return false
	}
	switch {
	case goal.op == and:
		return !slices.ContainsFunc(goal.parts, func(part *Filter) bool { return !p.Follows(given, part) })
	case given.op == or:
		return !slices.ContainsFunc(given.parts, func(part *Filter) bool { return !p.Follows(part, goal) })
	case goal.op == or:
		return p.fromAlternatives(given, goal)
	case given.op == and:
		return slices.ContainsFunc(given.parts, func(part *Filter) bool { return p.Follows(part, goal) }) || p.excludesEach(given, goal)
	}
	return p.leafFollows(given, goal)
}

func (p *Prover) fromAlternatives(given, goal *Filter) bool {
	if slices.ContainsFunc(goal.parts, func(part *Filter) bool { return p.Follows(given, part) }) {
		return true
	}
	return slices.ContainsFunc(given.parts, func(part *Filter) bool { return part.op == or && p.Follows(part, goal) })
}

// excludesEach proves a $nin from facts that rule out its values one by one.
func (p *Prover) excludesEach(given, goal *Filter) bool {
	if goal.op != in || !goal.negated || len(goal.values) < 2 {
		return false
	}
	for n := range goal.values {
		if !p.Follows(given, goal.alternative(n)) {
			return false
		}
	}
	return true
}
