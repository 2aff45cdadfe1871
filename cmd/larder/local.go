package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/larderfs/larder/cache/tree"
	"github.com/larderfs/larder/cmd/larder/internal/control"
	"github.com/larderfs/larder/cmd/larder/internal/mounts"
	"github.com/larderfs/larder/fs"
)

// localCopyCommands are those that decide which files the cache holds.
func localCopyCommands() []*cobra.Command {
	return []*cobra.Command{
		localCopyCommand(control.Pin, "Pinned", "Keep files local for good",
			"Fetch files and keep them in the cache for good. A folder's pin covers what is added to it later.\n"+
				"A pin that cannot fit is refused. If only fetching fails, the pin stays, and the rest is fetched later."),
		localCopyCommand(control.Unpin, "Unpinned", "Let pinned files be evicted again",
			"Remove the pins of files, or of folders and all below them. They stay local until their room is needed."),
		localCopyCommand(control.Warm, "Warmed", "Fetch files now",
			"Fetch files, or all below folders, into the cache. Unlike pinned ones, they are evicted when their room is needed."),
		localCopyCommand(control.Evict, "Evicted", "Drop the local copy of files",
			"Drop the local copy of files, or of all below folders. They stay on the remote, and are fetched when read.\n"+
				"What is unsent is sent first. What is pinned, or cannot be sent, is kept; that fails only for a file that you named."),
	}
}

func localCopyCommand(op control.Op, done, short, long string) *cobra.Command {
	example := fmt.Sprintf("larder %s ~/larder/photos ~/larder/report.pdf", op)
	return &cobra.Command{
		Use: string(op) + " PATH...", Short: short, Long: long, Example: "  " + example,
		Args: func(_ *cobra.Command, paths []string) error {
			if len(paths) == 0 || slices.Contains(paths, "") {
				return fmt.Errorf("name files or folders in a mount, as in: %s", example)
			}
			return nil
		},
		RunE: func(command *cobra.Command, paths []string) (failures error) {
			for _, path := range paths {
				if err := changeLocalCopy(command.Context(), op, path, done); err != nil {
					failures = errors.Join(failures, fmt.Errorf("cannot %s %s: %w", op, printable(path), err))
				}
			}
			return failed(failures)
		},
	}
}

func changeLocalCopy(ctx context.Context, op control.Op, path, done string) error {
	m, resolved, stat, err := findInode(path)
	if err != nil {
		return err
	}
	request := control.Request{Op: op, Ino: tree.Ino(stat.Ino)}
	if fs.IsGenerated(request.Ino) {
		request = control.Request{Op: op, Generated: []byte(strings.TrimPrefix(resolved, m.Point+"/"))}
	}
	reply, err := call(ctx, m, request)
	if err != nil {
		return err
	}
	if reply.Kept != (tree.Kept{}) && stat.Mode&unix.S_IFMT != unix.S_IFDIR {
		return whyKept(reply)
	}
	fmt.Println(done, printable(path))
	if n := reply.Kept.Pinned; n > 0 {
		fmt.Printf("  kept %s: pinned; \"larder unpin\" releases them\n", count(int64(n), "file"))
	}
	if n := reply.Kept.Unsent; n > 0 {
		fmt.Printf("  kept %s: %s\n", count(int64(n), "file"), printable(whyUnsent(reply.Backlog)))
	}
	return nil
}

func whyKept(reply control.Reply) error {
	if reply.Kept.Pinned > 0 {
		return errors.New("it was kept, because it is pinned; run \"larder unpin\" first")
	}
	return errors.New("it was kept, because it is " + whyUnsent(reply.Backlog))
}

func whyUnsent(backlog *control.Backlog) string {
	why := "still being written"
	if backlog != nil && backlog.Why != "" {
		why = backlog.Why
	}
	return fmt.Sprintf("unsent (%s); run \"larder sync\", then this again", why)
}

// findInode looks a path up here, because the daemon must not use its own mount.
func findInode(path string) (m mounts.Mount, resolved string, stat unix.Stat_t, err error) {
	if m, resolved, err = findMount(path); err != nil {
		return m, resolved, stat, err
	}
	var root unix.Stat_t
	if err = unix.Lstat(m.Point, &root); err == nil {
		err = unix.Lstat(resolved, &stat)
	}
	switch {
	case err != nil:
		err = adviseOnLookup(err)
	case stat.Dev != root.Dev:
		err = errors.New("another filesystem is mounted there; name files that Larder holds")
	}
	return m, resolved, stat, err
}
