package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/larderfs/larder/cmd/larder/internal/config"
	"github.com/larderfs/larder/cmd/larder/internal/daemon"
)

const helperName = "mount.fuse.larder"

// calledByMount knows both ways: mount(8) runs a link named after the type, or
// else mount.fuse3, which runs "larder SOURCE DIR -o OPTIONS".
func calledByMount(root *cobra.Command, args []string) bool {
	if strings.HasPrefix(filepath.Base(args[0]), "mount.") {
		return true
	}
	return len(args) == 5 && args[3] == "-o" &&
		!slices.ContainsFunc(root.Commands(), func(c *cobra.Command) bool { return c.Name() == args[1] || c.HasAlias(args[1]) })
}

// helperCommand takes the arguments that mount(8) gives its helpers.
func helperCommand() *cobra.Command {
	var line config.Fstab
	var fake, verbose bool
	command := &cobra.Command{
		Use:   helperName + " SOURCE DIR",
		Short: "Mount a cache for mount(8) and fstab",
		Long: "Mount a cache at DIR, and return once it is usable. mount(8) runs this for the type fuse.larder.\n" +
			"SOURCE is the remote, or none. Each flag of \"larder mount\" is an option of the same name.\n" +
			"Generic options, such as _netdev, nofail and x-systemd.automount, are left to mount and systemd.",
		Example: "  mount -t fuse.larder none /mnt/data -o max-size=2GiB\n" +
			"  echo 's3://BUCKET/PREFIX /mnt/data fuse.larder _netdev,nofail,config=/etc/larder/data.toml 0 0' >> /etc/fstab",
		SilenceErrors: true, SilenceUsage: true,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 2 || args[1] == "" {
				return errors.New("name a source and a folder, as in: mount -t fuse.larder none /mnt/data")
			}
			return nil
		},
		RunE: func(_ *cobra.Command, args []string) error {
			line.Source = args[0]
			settings, err := fstabSettings(line)
			if err != nil || fake {
				return err
			}
			return failed(mountForFstab(args[1], settings, verbose))
		},
	}
	command.CompletionOptions.DisableDefaultCmd = true
	command.SetHelpFunc(printHelp)
	flags := command.Flags()
	flags.StringArrayVarP(&line.Options, "options", "o", nil, "`OPTIONS`, with commas between them")
	flags.BoolVarP(&line.Sloppy, "sloppy", "s", false, "let unknown options pass")
	flags.BoolVarP(&fake, "fake", "f", false, "check the options, and mount nothing")
	flags.BoolVarP(&verbose, "verbose", "v", false, "print where the cache, the key and the log are")
	flags.BoolP("no-mtab", "n", false, "has no effect")
	flags.StringP("types", "t", "", "the `TYPE`, which has no effect")
	return command
}

func fstabSettings(line config.Fstab) (*config.Settings, error) {
	if os.Geteuid() != 0 && os.Getenv("HOME") == "/root" { // mount.fuse3 sets that for every user
		_ = os.Unsetenv("HOME") // it cannot fail
	}
	flags := pflag.NewFlagSet(helperName, pflag.ContinueOnError)
	settings := config.Flags(flags)
	unmet, err := line.SetFlags(flags)
	if err != nil {
		return nil, err
	}
	for _, option := range unmet {
		warn(fmt.Sprintf("the option %s has no effect", option))
	}
	return settings, settings.Complete(flags)
}

// mountForFstab is silent on success, as mount(8) is, unless it made a new store.
func mountForFstab(dir string, settings *config.Settings, verbose bool) error {
	settings.Foreground = false // whatever a config file says
	err := mount(dir, settings, !verbose)
	// The system lists the cache folder as the source, so "mount -a" cannot tell that the line is mounted.
	if errors.Is(err, daemon.ErrMounted) {
		warn(err.Error())
		return nil
	}
	return err
}
