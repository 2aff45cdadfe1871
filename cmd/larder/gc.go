package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/larderfs/larder/cmd/larder/internal/config"
	"github.com/larderfs/larder/cmd/larder/internal/control"
)

func gcCommand() *cobra.Command {
	grace := config.Duration(7 * 24 * time.Hour)
	var abandon string
	command := &cobra.Command{
		Use:   "gc DIR",
		Short: "Reclaim the room of deleted data on the remote",
		Long: "Rewrite mostly dead packs, empty old commits, and retire what is no longer needed. What was retired at least " +
			"--older-than ago is deleted, so that other machines have time to catch up. It is safe to interrupt.",
		Example: "  larder gc ~/larder\n  larder gc ~/larder --older-than 0s",
		Args:    oneFolder,
		RunE: func(command *cobra.Command, args []string) error {
			if command.Flags().Changed("abandon") && abandon == "" {
				return errors.New("--abandon needs a host name")
			}
			return failed(collect(command.Context(), args[0], grace, abandon))
		},
	}
	command.Flags().Var(&grace, "older-than", "delete what was retired `D` ago, such as 30d or 12h; 0s deletes in the same run")
	command.Flags().StringVar(&abandon, "abandon", "", "first delete the partial and unfinished files of `HOST`, a machine that will not come back")
	return command
}

func collect(ctx context.Context, dir string, grace config.Duration, abandon string) error {
	m, err := findMountPoint(dir, "gc")
	if err != nil {
		return err
	}
	var reply control.Reply
	status, err := askStatus(ctx, m)
	if err == nil && abandon != "" && status.Remote == "" {
		err = errors.New("with no remote, there is no other machine to give up; leave out --abandon")
	}
	if err == nil {
		reply, err = call(ctx, m, control.Request{Op: control.Collect, Grace: time.Duration(grace), Abandon: abandon})
	}
	if err != nil {
		return fmt.Errorf("cannot reclaim room for %s: %w", m.Point, err)
	}
	if status.Remote == "" {
		fmt.Println("Reclaimed room in the cache; there is no remote")
		return nil
	}
	report := reply.Collected
	if abandon != "" {
		fmt.Printf("Abandoned %s, with %s\n", printable(abandon), count(report.Abandoned, "partial file"))
	}
	fmt.Printf("Rewrote %s, emptied %s, deleted %s (%s)\n", count(report.Rewritten, "pack"),
		count(report.Emptied, "commit"), count(report.Deleted, "object"), size(report.DeletedBytes))
	if report.Waiting > 0 {
		fmt.Printf("Retired, and left for a gc in up to %s: %s (%s)\n", &grace, count(report.Waiting, "object"), size(report.WaitingBytes))
	}
	return nil
}
