package main

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/dustin/go-humanize"
)

// printable escapes what a terminal would act on instead of showing.
func printable(text string) string {
	var out strings.Builder
	for len(text) > 0 {
		r, size := utf8.DecodeRuneInString(text)
		if unicode.IsGraphic(r) && (r != utf8.RuneError || size > 1) {
			out.WriteRune(r)
		} else {
			out.WriteString(strings.Trim(strconv.Quote(text[:size]), `"`))
		}
		text = text[size:]
	}
	return out.String()
}

func warn(text string) { fmt.Fprintf(os.Stderr, "larder: warning: %s\n", printable(text)) }

func size(bytes int64) string { return humanize.IBytes(uint64(bytes)) }

func sizeIfKnown(bytes int64) string {
	if bytes < 0 {
		return "?"
	}
	return size(bytes)
}

func count(n int64, noun string) string { return plural(n, noun, noun+"s") }

func plural(n int64, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return fmt.Sprint(n, " ", many)
}
