package main

import (
	"fmt"
	"os"
	"sync/atomic"
	"time"

	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"
	"golang.org/x/term"

	"github.com/larderfs/larder/cmd/larder/internal/control"
)

var activities = map[control.Op]string{
	control.Sync: "sending", control.Unmount: "sending", control.Evict: "sending", control.Get: "downloading",
	control.Pin: "fetching", control.Warm: "fetching", control.Check: "checking", control.Collect: "rewriting",
}

// progressBar shows on standard error if that is a terminal, from the first report of work on.
type progressBar struct {
	activity string
	screen   *mpb.Progress
	bar      *mpb.Bar
	// The rate counts from the first report.
	started     time.Time
	doneAtStart int64
	last        atomic.Pointer[control.Progress]
}

func newProgressBar(op control.Op) *progressBar { return &progressBar{activity: activities[op]} }

func isTerminal(file *os.File) bool {
	return term.IsTerminal(int(file.Fd())) && os.Getenv("TERM") != "dumb"
}

func (b *progressBar) update(p control.Progress) {
	if b.last.Store(&p); b.bar == nil {
		if (p.Total >= 0 && p.Done >= p.Total) || !isTerminal(os.Stderr) {
			return
		}
		b.started, b.doneAtStart = time.Now(), p.Done
		b.screen = mpb.New(mpb.WithOutput(os.Stderr))
		// With no total at the start, a bar does not complete by itself, so its total may grow.
		b.bar = b.screen.AddBar(0, mpb.PrependDecorators(decor.Name(b.activity+" ")), mpb.AppendDecorators(decor.Any(b.figures)))
	}
	if p.Total >= 0 {
		b.bar.SetTotal(p.Total, false)
		b.bar.SetCurrent(p.Done)
	}
}

func (b *progressBar) figures(decor.Statistics) string {
	p, pace := b.last.Load(), ""
	switch rate := float64(p.Done-b.doneAtStart) / time.Since(b.started).Seconds(); {
	case p.Offline:
		pace = "waiting: offline"
	case p.Waiting != "":
		pace = fmt.Sprintf("waiting: %.40s", printable(p.Waiting))
	case rate >= 1 && p.Total < 0:
		pace = size(int64(rate)) + "/s"
	case rate >= 1:
		left := time.Duration(float64(max(0, p.Total-p.Done))/rate+0.5) * time.Second
		pace = fmt.Sprintf("%s/s  %s left", size(int64(rate)), left)
	}
	return fmt.Sprintf(" %8s / %-8s %-24s", size(p.Done), sizeIfKnown(p.Total), pace)
}

func sizeIfKnown(bytes int64) string {
	if bytes < 0 {
		return "?"
	}
	return size(bytes)
}

func (b *progressBar) remove() {
	if b.bar != nil {
		b.bar.Abort(true)
		b.screen.Wait()
	}
}
