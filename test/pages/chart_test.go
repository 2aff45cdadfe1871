package pages

import (
	"bytes"
	"fmt"
	"math"
	"slices"
	"strconv"
)

const (
	plotWidth, plotHeight = 280, 220
	plotTop               = 64
	panelWidth            = 430
)

// The first is drawn wide, so that it shows where Larder's lies on top of it.
var strokes = []string{`stroke="#b8b8b8" stroke-width="6"`, `stroke="#d9731a" stroke-width="2"`, `stroke="#1f66c1" stroke-width="2"`}

func withCommas(n int) string {
	if n < 1000 {
		return strconv.Itoa(n)
	}
	return fmt.Sprintf("%s,%03d", withCommas(n/1000), n%1000)
}

func chart(lines ...*series) []byte {
	svg := &bytes.Buffer{}
	fmt.Fprintf(svg, `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 %d 330" font-family="sans-serif" font-size="12" fill="#222">`+"\n", 2*panelWidth)
	svg.WriteString("<title>Items moved and stored in a week of hourly syncs</title>\n" + `<rect width="100%" height="100%" fill="#fff"/>` + "\n")
	most := 0
	for i, line := range lines {
		x := 75 + 170*i
		fmt.Fprintf(svg, `<path d="M%d 16h24" %s/><text x="%d" y="20">%s</text>`+"\n", x, strokes[i], x+30, line.name)
		most = max(most, slices.Max(line.stored))
	}
	panel(svg, 75, "Items moved so far (log scale)", []int{10_000, 30_000, 100_000, 300_000, 1_000_000, 2_000_000}, math.Log, lines,
		func(s *series) []int { return s.moved })
	ticks := []int{10_000}
	for ticks[len(ticks)-1] < most {
		ticks = append(ticks, ticks[len(ticks)-1]+250)
	}
	panel(svg, 75+panelWidth, "Items stored", ticks, func(v float64) float64 { return v }, lines, func(s *series) []int { return s.stored })
	svg.WriteString("</svg>\n")
	return svg.Bytes()
}

func panel(svg *bytes.Buffer, left int, title string, ticks []int, scale func(float64) float64, lines []*series, values func(*series) []int) {
	low, high := scale(float64(ticks[0])), scale(float64(ticks[len(ticks)-1]))
	y := func(v int) float64 { return plotTop + plotHeight*(high-scale(float64(v)))/(high-low) }
	fmt.Fprintf(svg, `<text x="%d" y="50" font-weight="bold">%s</text>`+"\n", left, title)
	for _, tick := range ticks {
		fmt.Fprintf(svg, `<path d="M%d %.1fh%d" stroke="#e6e6e6"/><text x="%d" y="%.1f" text-anchor="end">%s</text>`+"\n",
			left, y(tick), plotWidth, left-8, y(tick)+4, withCommas(tick))
	}
	for day := range 8 {
		fmt.Fprintf(svg, `<text x="%d" y="%d" text-anchor="middle">%d</text>`, left+day*plotWidth/7, plotTop+plotHeight+18, day)
	}
	fmt.Fprintf(svg, `<text x="%d" y="%d" text-anchor="middle">day</text>`+"\n", left+plotWidth/2, plotTop+plotHeight+36)
	for i, line := range lines {
		fmt.Fprintf(svg, `<polyline fill="none" %s points="`, strokes[i])
		for hour, v := range values(line) {
			fmt.Fprintf(svg, "%.1f,%.1f ", float64(left)+float64(hour)*plotWidth/hoursInAWeek, y(v))
		}
		end := values(line)[hoursInAWeek]
		fmt.Fprintf(svg, `"/><text x="%d" y="%.1f">%s</text>`+"\n", left+plotWidth+8, y(end)+4, withCommas(end))
	}
}
