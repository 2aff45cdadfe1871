// Larder shows an encrypted, hashed, size-bounded cache as ordinary files.
package main

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/larderfs/larder/cmd/larder/internal/config"
	"github.com/larderfs/larder/cmd/larder/internal/control"
	"github.com/larderfs/larder/cmd/larder/internal/daemon"
)

const (
	exitFailed = 1
	exitUsage  = 2
	exitUnsent = 3
)

// failure is an error of a command that was used rightly. Any other is wrong usage.
type failure struct{ error }

func (f failure) Unwrap() error { return f.error }

func failed(err error) error {
	if err == nil {
		return nil
	}
	return failure{err}
}

func main() {
	root := rootCommand()
	if calledByMount(root, os.Args) {
		root = helperCommand()
	}
	command, err := root.ExecuteC()
	if err == nil {
		return
	}
	for line := range strings.Lines(strings.TrimSpace("larder: " + err.Error())) {
		fmt.Fprintln(os.Stderr, printable(strings.TrimSpace(line)))
	}
	if _, ok := errors.AsType[*control.Backlog](err); ok {
		os.Exit(exitUnsent)
	}
	if _, ok := errors.AsType[failure](err); ok {
		os.Exit(exitFailed)
	}
	fmt.Fprintf(os.Stderr, "See: %s --help\n", command.CommandPath())
	os.Exit(exitUsage)
}

func rootCommand() *cobra.Command {
	cobra.EnableCommandSorting = false
	root := &cobra.Command{
		Use:           "larder",
		Short:         "An encrypted, hashed, size-bounded cache, shown as ordinary files",
		Example:       "  larder mount ~/larder\n  cp report.pdf ~/larder/\n  larder status ~/larder\n  larder unmount ~/larder",
		SilenceErrors: true, SilenceUsage: true,
	}
	root.SetFlagErrorFunc(suggestFlag)
	root.AddCommand(mountCommand(), unmountCommand(), syncCommand(), statusCommand(), getCommand())
	root.AddCommand(localCopyCommands()...)
	root.AddCommand(queryCommand())
	root.AddCommand(fsckCommand(), gcCommand(), passwdCommand(), &cobra.Command{
		Use: daemon.ChildCommand, Hidden: true,
		RunE: func(*cobra.Command, []string) error { return failed(daemon.RunChild()) },
	})
	addVersion(root)
	root.AddCommand(manualCommand())
	addHelp(root)
	return root
}

func suggestFlag(command *cobra.Command, err error) error {
	unknown, ok := errors.AsType[*pflag.NotExistError](err)
	if !ok {
		return err
	}
	name := unknown.GetSpecifiedName()
	if letters := unknown.GetSpecifiedShortnames(); letters != "" { // a long name with one dash
		name, _, _ = strings.Cut(letters, "=")
	}
	if nearest := config.NearestFlag(name, command.Flags()); config.Resembles(name, nearest) {
		return fmt.Errorf("%w; the nearest is --%s", err, nearest)
	}
	return err
}

// oneFolder checks the arguments of a command that takes a mount point.
func oneFolder(command *cobra.Command, args []string) error {
	if len(args) != 1 || args[0] == "" {
		return fmt.Errorf("name one folder, as in: %s ~/larder", command.CommandPath())
	}
	return nil
}
