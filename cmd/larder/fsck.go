package main

import (
	"context"
	"fmt"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/larderfs/larder/cmd/larder/internal/control"
)

func fsckCommand() *cobra.Command {
	var remoteData bool
	command := &cobra.Command{
		Use:   "fsck DIR",
		Short: "Check a live mount, and mend what can be mended",
		Long: "Check the index, all local data, and the remote's keys, commits and list of packs. A damaged local copy is\n" +
			"fetched again, and a damaged remote one is sent again if it is held here.\n" +
			"Files that are beyond repair are listed by path, and then it exits with 1.",
		Example: "  larder fsck ~/larder\n  larder fsck ~/larder --remote-data",
		Args:    oneFolder,
		RunE: func(command *cobra.Command, args []string) error {
			return failed(fsck(command.Context(), args[0], remoteData))
		},
	}
	command.Flags().BoolVar(&remoteData, "remote-data", false, "also download and check all data on the remote")
	return command
}

func fsck(ctx context.Context, dir string, remoteData bool) error {
	m, err := findMountPoint(dir, "fsck")
	if err != nil {
		return err
	}
	reply, err := call(ctx, m, control.Request{Op: control.Check, RemoteData: remoteData})
	report := reply.Checked
	if err == nil {
		fmt.Printf("Checked %s (%s)\n", count(report.Chunks, "chunk"), size(report.Bytes))
	}
	if report.Fetched > 0 {
		fmt.Printf("Mended the cache: fetched %s again\n", count(report.Fetched, "chunk"))
	}
	if report.Resent > 0 && err == nil {
		fmt.Printf("Mended the remote: sent %s again\n", count(report.Resent, "item"))
	}
	if len(reply.Lost) > 0 {
		fmt.Println("Beyond repair:")
	}
	for _, path := range reply.Lost {
		fmt.Println(printable(filepath.Join(m.Point, string(path))))
	}
	switch {
	case err != nil:
		return fmt.Errorf("cannot check %s: %w", m.Point, err)
	case len(reply.Lost) > 0:
		return fmt.Errorf("%s cannot be read whole; restore from a backup or delete what is listed, then run this again",
			count(int64(len(reply.Lost)), "file"))
	}
	fmt.Println("All is whole")
	return nil
}
