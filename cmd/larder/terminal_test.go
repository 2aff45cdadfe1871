package main

import (
	"strings"
	"testing"
	"time"

	"github.com/larderfs/larder/cmd/larder/internal/control"
)

func TestFiguresShrinkToFit(t *testing.T) {
	r := reading{Progress: control.Progress{Done: 1 << 20, Total: 4 << 20}}
	for width, want := range map[int]string{
		60: "1.0 MiB / 4.0 MiB  512 KiB/s  6s left",
		40: "1.0 MiB / 4.0 MiB  6s left",
		20: "25% 6s left",
		10: "25%",
	} {
		if got := r.figures(2*time.Second, width); strings.TrimSpace(got) != want || len(got) > width {
			t.Errorf("in %d columns: got %q, want %q", width, got, want)
		}
	}
}

func TestAWatchedFrameNeverScrolls(t *testing.T) {
	const frame = "/mnt\n  used  1 MiB of 8 MiB\n  memory\n  disk\n"
	for _, c := range []struct {
		columns, rows int
		want          string
	}{{80, 24, frame}, {0, 0, frame}, {14, 4, "/mnt\n  used  1 Mi…\n…\n"}} {
		if got := clip(frame, c.columns, c.rows); got != c.want {
			t.Errorf("in %d by %d: got %q, want %q", c.columns, c.rows, got, c.want)
		}
	}
}
