package main

import (
	"strings"
	"testing"

	"github.com/spf13/cobra"
)

func allCommands() []*cobra.Command {
	root := rootCommand()
	return append(root.Commands(), root, helperCommand())
}

func TestEachCommandHasAnExample(t *testing.T) {
	for _, c := range allCommands() {
		if c.Short != "" && !strings.Contains(helpText(c, usualHelpWidth), "\nExamples:\n  ") {
			t.Errorf("%s has no example", c.CommandPath())
		}
	}
}

func TestHelpFitsTheTerminal(t *testing.T) {
	for _, c := range allCommands() {
		for _, width := range []int{50, usualHelpWidth, maxHelpWidth} {
			for line := range strings.SplitSeq(helpText(c, width), "\n") {
				if len(line) > width && !strings.Contains(c.Example, line) {
					t.Errorf("%s, in %d columns: %q", c.CommandPath(), width, line)
				}
			}
		}
	}
}

// A man page makes a paragraph of each line.
func TestDescriptionsBreakOnlyBetweenSentences(t *testing.T) {
	for _, c := range allCommands() {
		for paragraph := range strings.SplitSeq(describe(c), "\n") {
			if !strings.HasSuffix(paragraph, ".") {
				t.Errorf("%s: %q", c.CommandPath(), paragraph)
			}
		}
	}
}
