package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/larderfs/larder/cmd/larder/internal/config"
	"github.com/larderfs/larder/cmd/larder/internal/daemon"
)

func mountCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "mount DIR",
		Short: "Mount a cache at DIR",
		Long: "Mount a cache at DIR, creating both if need be, and return once it is usable.\n" +
			"With --remote, the cache fronts a store of any size, and its URL and the secret bring everything back on a new machine.",
		Example: "  larder mount ~/larder\n" +
			"  larder mount ~/larder --remote /media/nas/larder --max-size 2GiB\n" +
			"  larder mount ~/larder --remote 's3://BUCKET/PREFIX?region=eu-west-1' --upload-limit 5M\n" +
			"  larder mount ~/builds --max-size 2GiB --when-full evict",
		Args: oneFolder,
	}
	settings := config.Flags(command.Flags())
	command.RunE = func(command *cobra.Command, args []string) error {
		if err := settings.Complete(command.Flags()); err != nil {
			return err
		}
		return failed(mount(args[0], settings, false))
	}
	return command
}

func mount(dir string, settings *config.Settings, quiet bool) error {
	point, err := config.AbsolutePath(dir, ".")
	if err != nil {
		return err
	}
	job, err := daemon.Prepare(point, settings)
	if err != nil {
		return err
	}
	if job.Secret.Generated {
		fmt.Printf("Generated a new key: %s\nBack it up now: without it, your data is lost for good.\n\n", printable(job.Secret.Source))
	}
	doubts := missingSources(settings)
	if user := os.Getenv("SUDO_USER"); user != "" && user != "root" && os.Geteuid() == 0 && !settings.AllowOther && !quiet {
		doubts = append(doubts, "only root can enter this mount; for "+user+" to use it, mount without sudo, or with --allow-other")
	}
	bar := newProgressBar("") // a new cache reads all of a store's metadata first
	defer bar.remove()
	ready := func(m daemon.Mounted) {
		bar.remove()
		for _, warning := range append(m.Warnings, doubts...) {
			warn(warning)
		}
		if quiet && !job.NewStore {
			return
		}
		fmt.Printf("Mounted %s\n  cache  %s (up to %s)\n", printable(job.Point), printable(job.Settings.CacheDir), size(job.Settings.MaxSize))
		if m.Remote != "" && job.NewStore { // which may be a mistyped path, or a drive that is not mounted
			fmt.Printf("  remote %s (it was empty, so this is a new store)\n", printable(m.Remote))
		} else if m.Remote != "" {
			fmt.Printf("  remote %s\n", printable(m.Remote))
		}
		fmt.Printf("  key    %s\n  log    %s\n", printable(job.Secret.Source), printable(job.LogFile()))
	}
	if settings.Foreground {
		return daemon.Run(job, ready)
	}
	if err = daemon.Detach(job, ready); err == nil && !quiet && !settings.ReadOnly {
		warnOfOtherOwner(job.Point)
	}
	return err
}

// missingSources are no error, since their drive may be away.
func missingSources(settings *config.Settings) (warnings []string) {
	for _, s := range settings.Sources {
		if !filepath.IsAbs(s.Address()) {
			continue
		}
		if _, err := os.Stat(s.Address()); err != nil {
			warnings = append(warnings, fmt.Sprintf("%s: %s: %v", s, s.Address(), config.AdviseOnPath(errors.Unwrap(err))))
		}
	}
	return warnings
}

// warnOfOtherOwner is for a store that was made on a machine where its user has another ID.
func warnOfOtherOwner(point string) {
	var top unix.Stat_t
	if errors.Is(unix.Access(point, unix.W_OK), unix.EACCES) && unix.Stat(point, &top) == nil && int(top.Uid) != os.Geteuid() {
		warn(fmt.Sprintf("you cannot write here: the store belongs to user %d, and you are user %d; "+
			"mount it as that user, or once as root to chown it", top.Uid, os.Geteuid()))
	}
}
