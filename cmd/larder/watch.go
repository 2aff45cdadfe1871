package main

import (
	"context"
	"io"
	"os"
	"os/signal"
	"strings"
	"time"

	"github.com/mattn/go-runewidth"
	"golang.org/x/term"
)

const (
	watchInterval = time.Second
	// Drawing over the last frame, instead of clearing first, avoids flicker.
	cursorHome      = "\x1b[H"
	clearRestOfLine = "\x1b[K"
	clearBelow      = "\x1b[J"
)

// keepShowing repeats show until it fails or the user interrupts: in place with redraw, else one below the other.
func keepShowing(ctx context.Context, show func(io.Writer) error, redraw bool) error {
	ctx, stop := signal.NotifyContext(ctx, os.Interrupt)
	defer stop()
	context.AfterFunc(ctx, stop) // a second interrupt ends even a call that hangs
	for ctx.Err() == nil {
		var frame strings.Builder
		showErr := show(&frame)
		if ctx.Err() != nil {
			break
		}
		text := frame.String()
		if redraw && text != "" {
			columns, rows, _ := term.GetSize(int(os.Stdout.Fd())) // 0 if unknown
			text = cursorHome + strings.ReplaceAll(clip(text, columns, rows), "\n", clearRestOfLine+"\n") + clearBelow
		}
		if _, err := os.Stdout.WriteString(text); err != nil {
			return err
		} else if showErr != nil {
			return showErr
		}
		select {
		case <-ctx.Done():
		case <-time.After(watchInterval):
		}
	}
	return nil
}

// clip leaves the last column and row free: a frame that wraps or scrolls loses its top.
func clip(frame string, columns, rows int) string {
	if columns < 2 || rows < 2 {
		return frame
	}
	lines := strings.Split(strings.TrimSuffix(frame, "\n"), "\n")
	if len(lines) >= rows {
		lines = append(lines[:rows-2], "…")
	}
	for i, line := range lines {
		lines[i] = runewidth.Truncate(line, columns-1, "…")
	}
	return strings.Join(lines, "\n") + "\n"
}
