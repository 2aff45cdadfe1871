package main

import (
	"context"
	"fmt"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/larderfs/larder/cache/tree"
	"github.com/larderfs/larder/cmd/larder/internal/control"
)

func fsckCommand() *cobra.Command {
	request := control.Request{Op: control.Check}
	command := &cobra.Command{
		Use:   "fsck DIR",
		Short: "Check a live mount, and mend what can be mended",
		Long: "Check the index, all local data, and the remote's keys, commits and list of packs. A damaged local copy is " +
			"fetched again, and a damaged remote one is sent again if it is held here.\n" +
			"On a new machine, it also copies into partial/ what other machines had left in theirs.\n" +
			"Files that are beyond repair are listed by path, and then it exits with 1.",
		Example: "  larder fsck ~/larder\n  larder fsck ~/larder --remote-data",
		Args:    oneFolder,
		RunE: func(command *cobra.Command, args []string) error {
			return failed(fsck(command.Context(), args[0], request))
		},
	}
	command.Flags().BoolVar(&request.RemoteData, "remote-data", false, "also download and check all data on the remote")
	command.Flags().BoolVar(&request.AllPartials, "partials", false, "copy all files from other machines' partial/ into this one's")
	return command
}

func fsck(ctx context.Context, dir string, request control.Request) error {
	m, err := findMountPoint(dir, "fsck")
	if err != nil {
		return err
	}
	reply, err := call(ctx, m, request)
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
	for _, path := range reply.Recovered {
		fmt.Println("Recovered", printable(filepath.Join(m.Point, tree.PartialName, string(path))))
	}
	if left := count(int64(reply.NotRecovered), "partial file"); reply.NotRecovered > 0 && request.AllPartials {
		fmt.Printf("Left %s of other machines, whose names are taken here\n", left)
	} else if reply.NotRecovered > 0 {
		fmt.Printf("Left %s of other machines; --partials copies them here\n", left)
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
