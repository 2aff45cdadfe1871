package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/larderfs/larder/cmd/larder/internal/control"
	"github.com/larderfs/larder/internal/fusermount"
)

func unmountCommand() *cobra.Command {
	var noWait bool
	command := &cobra.Command{
		Use:     "unmount DIR",
		Aliases: []string{"umount"},
		Short:   "Unmount DIR",
		Long: "Send what is unsent, then unmount DIR. The daemon has exited when this returns.\n" +
			"If the remote cannot be reached for 15 s it unmounts all the same, and exits with 3: the next mount sends the rest.",
		Example: "  larder unmount ~/larder\n  larder unmount ~/larder --no-wait",
		Args:    oneFolder,
		RunE: func(command *cobra.Command, args []string) error {
			return failed(unmount(command.Context(), args[0], noWait))
		},
	}
	command.Flags().BoolVar(&noWait, "no-wait", false, "unmount at once, and exit with 3 if something is unsent")
	return command
}

func unmount(ctx context.Context, dir string, noWait bool) error {
	m, err := findMountPoint(dir, "unmount")
	if err != nil {
		return err
	}
	var reply control.Reply
	// A dead mount's cache may be mounted elsewhere by now, and that daemon must stay.
	note := ""
	if m.Dead() {
		err, note = fusermount.Unmount(m.Point, true), " (its daemon was not running)"
	} else if reply, err = call(ctx, m, control.Request{Op: control.Unmount, NoWait: noWait}); errors.Is(err, errDead) {
		err = errors.New("its daemon died meanwhile; run this again to clear the mount")
	}
	if err != nil {
		return fmt.Errorf("cannot unmount %s: %w", m.Point, err)
	}
	fmt.Printf("Unmounted %s%s\n", printable(m.Point), note)
	if reply.Backlog != nil {
		return fmt.Errorf("%w; it waits in %s for the next mount, so keep that folder", reply.Backlog, m.CacheDir)
	}
	return nil
}
