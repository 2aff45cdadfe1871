package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"

	"github.com/larderfs/larder/cache/tree"
)

// version is set by the linker in "make dist". Other builds have what Go recorded.
var version string

type build struct {
	Version  string `json:"version"`
	Format   int    `json:"format"`
	Go       string `json:"go"`
	Platform string `json:"platform"`
}

func thisBuild() build {
	b := build{version, tree.Format, runtime.Version(), runtime.GOOS + "/" + runtime.GOARCH}
	if info, ok := debug.ReadBuildInfo(); ok && b.Version == "" {
		b.Version = info.Main.Version
	}
	return b
}

func (b build) String() string {
	return fmt.Sprintf("larder %s\nformat %d\nbuilt with %s for %s", b.Version, b.Format, b.Go, b.Platform)
}

// addVersion adds both the command and the flag.
func addVersion(root *cobra.Command) {
	var asJSON bool
	command := &cobra.Command{
		Use:     "version",
		Short:   "Print the version, and that of the stored format",
		Example: "  larder version\n  larder version --json",
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) > 0 {
				return errors.New("version takes no arguments")
			}
			return nil
		},
		RunE: func(command *cobra.Command, _ []string) error {
			if asJSON {
				return failed(json.NewEncoder(command.OutOrStdout()).Encode(thisBuild()))
			}
			_, err := fmt.Fprintln(command.OutOrStdout(), thisBuild())
			return failed(err)
		},
	}
	command.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	root.AddCommand(command)
	root.Flags().Bool("version", false, "print the version") // cobra's own would take -v
	root.Version = thisBuild().String()
	root.SetVersionTemplate("{{.Version}}\n")
}
