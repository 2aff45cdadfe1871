package main

import (
	"fmt"
	"os"
	"strings"
	"unicode/utf8"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"golang.org/x/term"
)

// Help is as wide as the terminal, within these bounds. In a pipe it is as wide as a usual one.
const (
	minHelpWidth   = 20
	usualHelpWidth = 80
	maxHelpWidth   = 110
	// With less than this left beside a list's names, their texts go below them.
	minTextWidth = 40
)

// addHelp comes after all other commands are added. Cobra's own help and completion take a mistyped word for success.
func addHelp(root *cobra.Command) {
	root.SetHelpFunc(printHelp)
	root.InitDefaultHelpCmd()
	root.InitDefaultCompletionCmd()
	for _, c := range root.Commands() {
		switch c.Name() {
		case "help":
			c.Use, c.Short, c.Long, c.Example = "help [COMMAND]", "Print a command's help", "", "  larder help mount"
			c.Args = func(_ *cobra.Command, args []string) error {
				_, _, err := root.Find(args)
				return err
			}
		case "completion":
			c.Short, c.Long = "Print completions for a shell", ""
			c.Args, c.RunE = cobra.ArbitraryArgs, func(*cobra.Command, []string) error {
				return fmt.Errorf("name a shell, as in: %s bash", c.CommandPath())
			}
			c.Use, c.Example = "completion SHELL", "  larder completion bash > ~/.local/share/bash-completion/completions/larder"
		}
	}
}

func printHelp(c *cobra.Command, _ []string) {
	width := usualHelpWidth
	if columns, _, err := term.GetSize(int(os.Stdout.Fd())); err == nil && columns > 0 {
		width = min(max(columns, minHelpWidth), maxHelpWidth)
	}
	_, _ = fmt.Fprint(c.OutOrStdout(), helpText(c, width)) // cobra takes no error from here
}

// helpText never breaks an example, which must survive being pasted.
func helpText(c *cobra.Command, width int) string {
	var description []string
	for paragraph := range strings.Lines(describe(c)) {
		if strings.HasPrefix(paragraph, "\t") {
			description = append(description, strings.TrimSuffix(paragraph, "\n"))
		} else {
			description = append(description, wrap(paragraph, width)...)
		}
	}
	text := strings.Join(description, "\n") + "\n\nUsage:\n  " + synopsis(c) + "\n"
	if c.Example != "" {
		text += "\nExamples:\n" + c.Example + "\n"
	}
	var commands, flags []helpItem
	for _, sub := range documented(c) {
		commands = append(commands, helpItem{sub.Name(), sub.Short})
	}
	c.Flags().VisitAll(func(flag *pflag.Flag) {
		if names, value, usage := describeFlag(flag); !flag.Hidden {
			flags = append(flags, helpItem{strings.TrimSpace(names + " " + value), usage})
		}
	})
	text += helpList("Commands", commands, width) + helpList("Flags", flags, width)
	if commands != nil {
		text += "\n" + strings.Join(wrap(fmt.Sprintf("%q says more of each.", synopsis(c)+" --help"), width), "\n") + "\n"
	}
	return text
}

// describe returns a paragraph a line.
func describe(c *cobra.Command) string {
	if c.Long == "" {
		return c.Short + "."
	}
	return c.Long
}

func synopsis(c *cobra.Command) string {
	switch {
	case !c.HasAvailableSubCommands():
		return c.UseLine()
	case c.HasParent():
		return c.Parent().CommandPath() + " " + c.Use
	}
	return c.Name() + " COMMAND"
}

func describeFlag(flag *pflag.Flag) (names, value, usage string) {
	if names = "--" + flag.Name; flag.Shorthand != "" {
		names = "-" + flag.Shorthand + ", " + names
	}
	value, usage = pflag.UnquoteUsage(flag)
	switch flag.DefValue {
	case "", "0", "0s", "false", "[]":
	default:
		usage += " (default: " + flag.DefValue + ")"
	}
	return names, value, usage
}

type helpItem struct{ name, text string }

func helpList(title string, items []helpItem, width int) string {
	if items == nil {
		return ""
	}
	indent := 0
	for _, item := range items {
		indent = max(indent, len("  "+item.name+"  "))
	}
	if width-indent < minTextWidth {
		indent = 6
	}
	list, newLine := "\n"+title+":\n", "\n"+strings.Repeat(" ", indent)
	for _, item := range items {
		name := fmt.Sprintf("%-*s", indent, "  "+item.name+"  ")
		if len(name) > indent {
			name = "  " + item.name + newLine
		}
		list += name + strings.Join(wrap(item.text, width-indent), newLine) + "\n"
	}
	return list
}

// wrap breaks between words only.
func wrap(text string, width int) []string {
	lines := []string{""}
	for word := range strings.FieldsSeq(text) {
		switch last := &lines[len(lines)-1]; {
		case *last == "":
			*last = word
		case utf8.RuneCountInString(*last+" "+word) <= width:
			*last += " " + word
		default:
			lines = append(lines, word)
		}
	}
	return lines
}
