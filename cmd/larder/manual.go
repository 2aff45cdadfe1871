package main

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

func manualCommand() *cobra.Command {
	return &cobra.Command{
		Use: "manpages DIR", Short: "Write the man pages into DIR/man1 and DIR/man8", Hidden: true,
		Example: "  larder manpages ~/.local/share/man",
		Args:    oneFolder,
		RunE: func(command *cobra.Command, args []string) error {
			err := writeManPage(args[0], helperCommand(), 8)
			for _, c := range append(documented(command.Root()), command.Root()) {
				err = cmp.Or(err, writeManPage(args[0], c, 1))
			}
			if err != nil {
				return failed(fmt.Errorf("cannot write the man pages: %w; name a folder that you may write to", err))
			}
			return nil
		},
	}
}

func documented(parent *cobra.Command) (commands []*cobra.Command) {
	for _, c := range parent.Commands() {
		if c.IsAvailableCommand() {
			commands = append(commands, c)
		}
	}
	return commands
}

func manName(c *cobra.Command) string { return strings.ReplaceAll(c.CommandPath(), " ", "-") }

func writeManPage(top string, c *cobra.Command, section int) error {
	dir := filepath.Join(top, fmt.Sprint("man", section))
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(dir, fmt.Sprint(manName(c), ".", section)), []byte(manPage(c, section)), 0o644)
}

// manPage is a command's help, in roff.
func manPage(c *cobra.Command, section int) string {
	var page strings.Builder
	add := func(format string, texts ...any) { page.WriteString(fmt.Sprintf(format, texts...) + "\n") }
	add(`.TH %s %d "" "larder %s" "Larder Manual"`, strings.ToUpper(manName(c)), section, thisBuild().Version)
	add(".nh\n.ad l\n.SH NAME\n%s \\- %s", roff(manName(c)), roff(c.Short))
	add(".SH SYNOPSIS\n\\fB%s\\fR\n.SH DESCRIPTION\n%s", roff(synopsis(c)), strings.ReplaceAll(roff(describe(c)), "\n", "\n.PP\n"))
	if c.HasAvailableSubCommands() {
		add(".SH COMMANDS")
		for _, sub := range documented(c) {
			add(".TP\n\\fB%s\\fR\n%s", roff(sub.Name()), roff(sub.Short))
		}
	}
	if c.HasAvailableFlags() {
		add(".SH OPTIONS")
		c.Flags().VisitAll(func(flag *pflag.Flag) { page.WriteString(manOption(flag)) })
	}
	if c.Example != "" {
		add(".SH EXAMPLES\n.nf\n%s\n.fi", roff(c.Example))
	}
	add(".SH EXIT STATUS\n0 done, 1 failed, 2 wrong usage, 3 done but data is still unsent.\n.SH SEE ALSO")
	if c.Name() != "larder" {
		add(`\fBlarder\fR(1)`)
		return page.String()
	}
	for _, sub := range documented(c) {
		add(`\fB%s\fR(1),`, roff(manName(sub)))
	}
	add(`\fB%s\fR(8), and the manual in /usr/share/doc/larder`, helperName)
	return page.String()
}

func manOption(flag *pflag.Flag) string {
	if flag.Hidden {
		return ""
	}
	names, value, usage := describeFlag(flag)
	return fmt.Sprintf(".TP\n\\fB%s\\fR \\fI%s\\fR\n%s\n", roff(names), roff(value), roff(usage))
}

// roff keeps text as it is: no line becomes a request, and what is pasted into a shell still works.
func roff(text string) string {
	return `\&` + strings.NewReplacer(
		`\`, `\e`, "-", `\-`, "'", `\(aq`, "`", `\(ga`, "~", `\(ti`, "^", `\(ha`, "…", "...", "\n", "\n\\&",
	).Replace(text)
}
