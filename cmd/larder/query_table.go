package main

import (
	"fmt"
	"strings"

	"github.com/larderfs/larder/cache/query"
)

// maxNameWidth keeps one long name from widening all rows.
const maxNameWidth = 32

type queryTable struct {
	nameWidth              int
	hits, misses, failures int
	documents              int64
	elapsedMS              float64
	evicted                query.Evicted
}

// add counts a report, and returns its row.
func (t *queryTable) add(r query.Report) string {
	t.documents, t.elapsedMS = t.documents+r.Count, t.elapsedMS+r.ElapsedMS
	t.evicted.Queries, t.evicted.Documents = append(t.evicted.Queries, r.Evicted.Queries...), t.evicted.Documents+r.Evicted.Documents
	name, outcome := fmt.Sprintf("%-*s", t.nameWidth, printable(r.Query)), "miss"
	var notes []string
	switch {
	case r.Error != "":
		t.failures++
		return name + "  error  " + printable(r.Error)
	case r.Hit:
		t.hits++
		outcome, notes = "hit", []string{"covered by " + strings.Join(r.Covers, " + ")}
	default:
		t.misses++
	}
	if r.Stale {
		notes = append(notes, "stale")
	}
	if !r.Kept {
		notes = append(notes, "not kept")
	}
	if len(r.Evicted.Queries) > 0 {
		notes = append(notes, fmt.Sprintf("evicted %s (%s)", strings.Join(r.Evicted.Queries, ", "), count(r.Evicted.Documents, "document")))
	}
	row := fmt.Sprintf("%s  %-5s %8.1f ms  %17s  %s", name, outcome, r.ElapsedMS, count(r.Count, "document"), printable(strings.Join(notes, "; ")))
	return strings.TrimRight(row, " ")
}

func (t *queryTable) totals() string {
	return fmt.Sprintf("total: %s (%s, %s, %d failed) in %.1f ms, %s; evicted %s (%s)",
		queriesCount(t.hits+t.misses+t.failures), count(int64(t.hits), "hit"), plural(int64(t.misses), "miss", "misses"), t.failures,
		t.elapsedMS, count(t.documents, "document"), queriesCount(len(t.evicted.Queries)), count(t.evicted.Documents, "document"))
}

func queriesCount(n int) string { return plural(int64(n), "query", "queries") }
