package bench

import (
	"errors"
	"fmt"
	"html"
	"math"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	h "github.com/larderfs/larder/test/internal/harness"
)

type cell struct {
	row   row
	title string
}

type results struct {
	titles  []string
	figures map[cell][]float64
}

func (r results) add(at row, title string, figure float64) {
	r.figures[cell{at, title}] = append(r.figures[cell{at, title}], figure)
}

// median is 0 for what was not measured.
func (r results) median(at row, title string) float64 {
	if figures := r.figures[cell{at, title}]; figures != nil {
		return h.Median(figures)
	}
	return 0
}

func (r results) peers() []string {
	return slices.DeleteFunc(slices.Clone(r.titles), func(title string) bool { return title == larderName || title == floorName })
}

// lead is how many times better Larder is than the best peer, or 0 if there is none.
func (r results) lead(at row) (times float64, best string) {
	own := r.median(at, larderName)
	for _, peer := range r.peers() {
		if theirs := r.median(at, peer); own > 0 && theirs > 0 && (best == "" || theirs/own < times) {
			times, best = theirs/own, peer
		}
	}
	return times, best
}

func figure(at row, value float64) string {
	switch {
	case value == 0:
		return ""
	case at == treeRequests:
		return fmt.Sprintf("%.0f", value)
	}
	return fmt.Sprintf("%.2f", value)
}

func (r results) table() string {
	var text strings.Builder
	line := func(cells ...string) { text.WriteString("| " + strings.Join(cells, " | ") + " |\n") }
	line(slices.Concat([]string{"work, in seconds"}, r.titles, []string{"times faster than the best peer", "goal"})...)
	text.WriteString("|---" + strings.Repeat("|--:", len(r.titles)+2) + "|\n")
	for _, at := range rows {
		cells := []string{at.name}
		for _, title := range r.titles {
			cells = append(cells, figure(at, r.median(at, title)))
		}
		times, _ := r.lead(at)
		goal := ""
		if at.target > 0 {
			goal = fmt.Sprint(at.target)
		}
		if times > 0 && times < at.target {
			goal += ", missed"
		}
		if slices.ContainsFunc(cells[1:], func(c string) bool { return c != "" }) {
			line(append(cells, figure(at, times), goal)...)
		}
	}
	return text.String()
}

// chart has a bar for each row, from the best peer at 1, on a logarithmic scale.
func (r results) chart() string {
	const width, labels, top, step, one, perDoubling = 860, 330, 56, 26, 440, 30
	var svg strings.Builder
	height := top + step*len(rows) + 10
	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" font-family="sans-serif" font-size="13">`+"\n"+
		`<rect width="100%%" height="100%%" fill="white"/>`+"\n"+
		`<text x="12" y="22" font-weight="bold" font-size="15">Times faster than the best peer at each job (logarithmic)</text>`+"\n"+
		`<text x="%d" y="%d" text-anchor="middle" fill="#555">equal</text>`+"\n", width, height, one, top-10)
	for i, at := range rows {
		times, best := r.lead(at)
		if times == 0 {
			continue
		}
		y, end, colour := top+step*i, max(one+perDoubling*math.Log2(times), labels+8), "#2a7f62"
		if times < 1 {
			colour = "#c0504d"
		}
		peer, _, _ := strings.Cut(best, " ")
		fmt.Fprintf(&svg, `<text x="%d" y="%d" text-anchor="end">%s</text><rect x="%.0f" y="%d" width="%.0f" height="18" fill="%s"/>`+
			`<text x="%.0f" y="%[2]d">%[9]s× %s</text>`+"\n", labels, y+14, html.EscapeString(strings.ReplaceAll(at.name, "`", "")),
			min(end, one), y, math.Abs(end-one), colour, max(end, one)+6, figure(at, times), peer)
	}
	fmt.Fprintf(&svg, `<path d="M%d %dV%d" stroke="#555"/>`+"\n</svg>\n", one, top-6, height-8)
	return svg.String()
}

var tableInPage = regexp.MustCompile(`(?m)^\| work, in seconds .*\n(\|.*\n)*`)

func (r results) writeDocs(dir string) error {
	path := filepath.Join(dir, "performance.md")
	page, err := os.ReadFile(path)
	if err != nil || !tableInPage.Match(page) {
		return errors.Join(err, errors.New("performance.md has no table to replace"))
	}
	return errors.Join(os.WriteFile(path, tableInPage.ReplaceAllLiteral(page, []byte(r.table())), 0o644),
		os.WriteFile(filepath.Join(dir, "performance.svg"), []byte(r.chart()), 0o644))
}

func TestLeadIsOverTheBestPeersMedian(t *testing.T) {
	r := results{titles: []string{larderName, "a 1", "b 2", floorName}, figures: map[cell][]float64{}}
	for title, figures := range map[string][]float64{larderName: {9, 2, 1}, "a 1": {3, 0.1, 3}, "b 2": {8, 8, 8}, floorName: {1, 1, 1}} {
		for _, figure := range figures {
			r.add(remove, title, figure)
		}
	}
	h.Equal(t, "last line", strings.Split(r.table(), "\n")[2], "| `rm -rf` it | 2.00 | 3.00 | 8.00 | 1.00 | 1.50 | 2, missed |")
	h.Equal(t, "in the chart", strings.Contains(r.chart(), "1.50× a<"), true)
}
