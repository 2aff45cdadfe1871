package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/larderfs/larder/cmd/larder/internal/control"
	"github.com/larderfs/larder/cmd/larder/internal/mounts"
)

func unmountCommand() *cobra.Command {
	command := &cobra.Command{
		Use:     "unmount DIR",
		Aliases: []string{"umount"},
		Short:   "Unmount DIR",
		Long:    "Put everything on disk and unmount DIR. The daemon has exited when this returns.",
		Example: "  larder unmount ~/larder",
		Args:    oneFolder,
		RunE:    func(command *cobra.Command, args []string) error { return failed(unmount(command.Context(), args[0])) },
	}
	command.Flags().Bool("no-wait", false, "do not wait for uploads; with no remote there are none")
	return command
}

func unmount(ctx context.Context, dir string) error {
	m, resolved, err := findMount(dir)
	if err != nil {
		return err
	}
	if resolved != m.Point {
		return fmt.Errorf("%s is not a mount point; did you mean: larder unmount %s", resolved, m.Point)
	}
	// A dead mount's cache may be mounted elsewhere by now, and that daemon must stay.
	note := ""
	if m.Dead() {
		err, note = mounts.Unmount(m.Point, true), " (its daemon was not running)"
	} else if _, err = call(ctx, m, control.Unmount); errors.Is(err, errDead) {
		err = errors.New("its daemon died meanwhile; run this again to clear the mount")
	}
	if err != nil {
		return fmt.Errorf("cannot unmount %s: %w", m.Point, err)
	}
	fmt.Printf("Unmounted %s%s\n", printable(m.Point), note)
	return nil
}
