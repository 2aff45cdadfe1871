package main

import (
	"fmt"
	"io"
	"os"
	"sync"
	"sync/atomic"
	"time"
	"unicode/utf8"

	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"
	"golang.org/x/term"

	"github.com/larderfs/larder/cmd/larder/internal/control"
)

const (
	// Work that cannot be measured shows as a clock, once it has taken this long.
	quietTime = time.Second
	// The figures shrink to leave the bar this many columns.
	minBarWidth = 12
)

// activities are what the bytes of each request's progress count.
var activities = map[control.Op]string{
	control.Sync: "sending", control.Unmount: "sending", control.Evict: "sending", control.Get: "downloading",
	control.Pin: "fetching", control.Warm: "fetching", control.Check: "checking", control.Collect: "rewriting",
}

// progressBar shows on standard error if that is a terminal, from the first report of work or from quietTime on.
type progressBar struct {
	activity string
	created  time.Time
	last     atomic.Pointer[reading]

	mu     sync.Mutex
	hidden bool
	screen *mpb.Progress
	bar    *mpb.Bar
}

// reading is a report of progress, with the start of its rate.
type reading struct {
	control.Progress
	since       time.Time
	doneAtStart int64
}

func newProgressBar(activity string) *progressBar {
	b := &progressBar{activity: activity, created: time.Now(), hidden: !isTerminal(os.Stderr)}
	if !b.hidden {
		time.AfterFunc(quietTime, b.show)
	}
	return b
}

func isTerminal(file *os.File) bool {
	return term.IsTerminal(int(file.Fd())) && os.Getenv("TERM") != "dumb"
}

func (b *progressBar) show() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.bar == nil && !b.hidden {
		b.screen = mpb.New(mpb.WithOutput(os.Stderr))
		b.bar = b.screen.AddBar(0, mpb.BarFillerMiddleware(b.filler),
			mpb.PrependDecorators(decor.Any(b.label)), mpb.AppendDecorators(decor.Any(b.figures)))
	}
}

func (b *progressBar) update(p control.Progress) {
	now := reading{p, time.Now(), p.Done}
	if before := b.last.Load(); before != nil {
		now.since, now.doneAtStart = before.since, before.doneAtStart
	} else if p.Total >= 0 && p.Done >= p.Total && !p.Offline {
		return
	}
	b.last.Store(&now)
	b.show()
}

// filler draws no bar while there is no total.
func (b *progressBar) filler(style mpb.BarFiller) mpb.BarFiller {
	return mpb.BarFillerFunc(func(w io.Writer, s decor.Statistics) error {
		r := b.last.Load()
		if r == nil || r.Total <= 0 {
			return nil
		}
		s.Current, s.Total = r.Done, r.Total
		return style.Fill(w, s)
	})
}

func (b *progressBar) label(decor.Statistics) string {
	if b.last.Load() == nil {
		return "working"
	}
	return b.activity
}

func (b *progressBar) figures(s decor.Statistics) string {
	r := b.last.Load()
	if r == nil {
		return time.Since(b.created).Truncate(time.Second).String()
	}
	return r.figures(time.Since(r.since), s.AvailableWidth-minBarWidth)
}

// figures is the fullest form that fits. Each is padded, so that the bar keeps its length.
func (r reading) figures(elapsed time.Duration, width int) string {
	amount := fmt.Sprintf("%8s / %-8s", size(r.Done), sizeIfKnown(r.Total))
	share := fmt.Sprintf("%8s", size(r.Done))
	if r.Total > 0 {
		share = fmt.Sprintf("%3.0f%%", 100*float64(r.Done)/float64(r.Total))
	}
	var pace, briefPace string
	switch rate := float64(r.Done-r.doneAtStart) / elapsed.Seconds(); {
	case r.Offline:
		pace, briefPace = "waiting: offline", "offline"
	case r.Waiting != "":
		pace, briefPace = fmt.Sprintf("waiting: %.40s", printable(r.Waiting)), "waiting"
	case rate >= 1 && r.Total < 0:
		pace = size(int64(rate)) + "/s"
		briefPace = pace
	case rate >= 1:
		briefPace = fmt.Sprint(time.Duration(float64(max(0, r.Total-r.Done))/rate+0.5)*time.Second, " left")
		pace = size(int64(rate)) + "/s  " + briefPace
	}
	for _, form := range []string{fmt.Sprintf("%s %-24s", amount, pace), fmt.Sprintf("%s %-11s", amount, briefPace), fmt.Sprintf("%s %-11s", share, briefPace)} {
		if utf8.RuneCountInString(form) <= width {
			return form
		}
	}
	return share
}

// remove clears the bar for good. It may be called again.
func (b *progressBar) remove() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.bar != nil {
		b.bar.Abort(true)
		b.screen.Wait()
	}
	b.bar, b.hidden = nil, true
}
