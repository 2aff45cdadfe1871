package main

import (
	"bytes"
	"context"
	"io"
	"os"
	"os/signal"
	"time"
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
		var frame bytes.Buffer
		showErr := show(&frame)
		if ctx.Err() != nil {
			break
		}
		text := frame.Bytes()
		if redraw && len(text) > 0 {
			text = []byte(cursorHome + string(bytes.ReplaceAll(text, []byte("\n"), []byte(clearRestOfLine+"\n"))) + clearBelow)
		}
		if _, err := os.Stdout.Write(text); err != nil {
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
