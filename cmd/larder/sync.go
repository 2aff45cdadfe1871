package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/larderfs/larder/cmd/larder/internal/control"
	"github.com/larderfs/larder/cmd/larder/internal/mounts"
)

func syncCommand() *cobra.Command {
	var timeout time.Duration
	command := &cobra.Command{
		Use:     "sync DIR",
		Short:   "Wait until all that was written is on disk",
		Example: "  larder sync ~/larder --timeout 30s",
		Args:    oneFolder,
		RunE: func(command *cobra.Command, args []string) error {
			if timeout < 0 {
				return errors.New("--timeout must not be negative")
			}
			return failed(syncMount(command.Context(), args[0], timeout))
		},
	}
	command.Flags().DurationVar(&timeout, "timeout", 0, "give up after `D`, such as 30s (default: wait)")
	return command
}

func syncMount(ctx context.Context, dir string, timeout time.Duration) error {
	if timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, timeout)
		defer cancel()
	}
	done := make(chan error, 1)
	go func() { // a stopped daemon blocks any step
		m, _, err := findMount(dir)
		if err == nil {
			err = syncBoth(ctx, m)
		}
		done <- err
	}()
	select {
	case err := <-done:
		if ctx.Err() == nil {
			return err
		}
	case <-ctx.Done():
	}
	return fmt.Errorf("not everything is on disk after %s; the daemon goes on, so run this again with a longer --timeout", timeout)
}

// syncBoth has the kernel hand over pages written through mappings, and the daemon store all it has.
func syncBoth(ctx context.Context, m mounts.Mount) error {
	var kernelErr error
	if root, err := os.Open(m.Point); err == nil { // else it is dead or not ours, which the call tells
		kernelErr = errors.Join(unix.Syncfs(int(root.Fd())), root.Close())
	}
	_, err := call(ctx, m, control.Sync)
	if err == nil {
		err = kernelErr
	}
	if err != nil {
		return fmt.Errorf("cannot sync %s: %w", m.Point, err)
	}
	return nil
}
