package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/larderfs/larder/cmd/larder/internal/config"
	"github.com/larderfs/larder/cmd/larder/internal/control"
	"github.com/larderfs/larder/cmd/larder/internal/mounts"
)

func syncCommand() *cobra.Command {
	var timeout config.Duration
	command := &cobra.Command{
		Use:   "sync DIR",
		Short: "Send all that was written, and read what other machines have published",
		Long: "Wait until all that was written so far is on the remote or, with none, on disk, and until " +
			"what other machines have published shows here. It waits through an outage.\n" +
			"Exit codes: 0 all is there, 3 some is still unsent at the time-out, 1 sending has failed or stopped for good.",
		Example: "  larder sync ~/larder --timeout 30s",
		Args:    oneFolder,
		RunE: func(command *cobra.Command, args []string) error {
			return failed(syncMount(command.Context(), args[0], time.Duration(timeout)))
		},
	}
	command.Flags().Var(&timeout, "timeout", "give up after `D`, such as 30s (default: wait)")
	return command
}

func syncMount(ctx context.Context, dir string, timeout time.Duration) error {
	if timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, timeout)
		defer cancel()
	}
	found, done := make(chan mounts.Mount, 1), make(chan error, 1)
	go func() { // a stopped daemon blocks any step
		m, _, err := findMount(dir)
		if err == nil {
			found <- m
			err = syncBoth(ctx, m)
		}
		done <- err
	}()
	select {
	case err := <-done:
		if err == nil || ctx.Err() == nil {
			return err
		}
	case <-ctx.Done():
	}
	const next = "the daemon goes on, so run this again with a longer --timeout"
	select {
	case m := <-found:
		if backlog := askBacklog(m); backlog != nil {
			return fmt.Errorf("after %s, %w; %s", timeout, backlog, next)
		}
	default:
	}
	return fmt.Errorf("not everything is on disk, or read from the remote, after %s; %s", timeout, next)
}

// askBacklog returns nil if nothing is unsent, or the daemon does not answer.
func askBacklog(m mounts.Mount) *control.Backlog {
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	status, err := askStatus(ctx, m)
	switch {
	case err != nil || status.UnsentBytes == 0:
		return nil
	case status.Online:
		return &control.Backlog{Bytes: status.UnsentBytes, Why: "the upload is under way"}
	}
	return &control.Backlog{Bytes: status.UnsentBytes, Why: "offline: " + status.LastError}
}

// syncBoth has the kernel hand over pages written through mappings, and the daemon store and send all it has.
func syncBoth(ctx context.Context, m mounts.Mount) error {
	var kernelErr error
	if root, err := os.Open(m.Point); err == nil { // else it is dead or not ours, which the call tells
		kernelErr = errors.Join(syncFilesystem(root), root.Close())
	}
	reply, err := call(ctx, m, control.Request{Op: control.Sync})
	if err == nil {
		err = kernelErr
	}
	if err != nil {
		return fmt.Errorf("cannot sync %s: %w", m.Point, err)
	}
	if reply.Backlog != nil {
		return fmt.Errorf("%w; mount it without --read-only", reply.Backlog)
	}
	return nil
}
