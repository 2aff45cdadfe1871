package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/larderfs/larder/cache/tree"
	"github.com/larderfs/larder/cmd/larder/internal/mounts"
	"github.com/larderfs/larder/fs"
)

func statusCommand() *cobra.Command {
	var asJSON, watch bool
	command := &cobra.Command{
		Use:   "status [PATH...]",
		Short: "Show a mount's use and health, or the state of files",
		Long: "For a mount point, show its use, remote, unsent data, hit rates and last error. For any other path, show its state.\n" +
			"With no path, show the mount that you are in, or else all of yours.",
		Example: "  larder status ~/larder\n  larder status --watch ~/larder\n  larder status --json ~/larder/report.pdf",
		Args: func(_ *cobra.Command, paths []string) error {
			if slices.Contains(paths, "") {
				return errors.New("a path is empty; name files or folders in a mount, or none")
			}
			return nil
		},
		RunE: func(command *cobra.Command, paths []string) (err error) {
			if len(paths) == 0 {
				paths, err = defaultStatusPaths()
			}
			show := func(out io.Writer) (err error) {
				for _, path := range paths {
					err = errors.Join(err, showStatus(command.Context(), out, path, asJSON))
				}
				return err
			}
			switch {
			case err != nil:
				return failed(err)
			case watch:
				return failed(keepShowing(command.Context(), show, !asJSON && isTerminal(os.Stdout)))
			}
			return failed(show(os.Stdout))
		},
	}
	command.Flags().BoolVar(&asJSON, "json", false, "print a JSON object a line")
	command.Flags().BoolVar(&watch, "watch", false, "show it again every second, until interrupted")
	return command
}

func defaultStatusPaths() (paths []string, err error) {
	if m, _, err := findMount("."); err == nil {
		return []string{m.Point}, nil
	}
	all, err := mounts.List()
	for _, m := range all {
		if m.Owner == os.Geteuid() {
			paths = append(paths, m.Point)
		}
	}
	if err == nil && len(paths) == 0 {
		err = errors.New("you have nothing mounted; start with: larder mount ~/larder")
	}
	return paths, err
}

type mountStatus struct {
	Path string `json:"path"`
	*fs.Status
}

type fileStatus struct {
	Path   string `json:"path"`
	State  string `json:"state"`
	Unsent bool   `json:"unsent"`
	Pinned bool   `json:"pinned"`
}

func showStatus(ctx context.Context, out io.Writer, path string, asJSON bool) error {
	m, resolved, err := findMount(path)
	if err != nil {
		return err
	}
	var status fmt.Stringer
	if resolved == m.Point {
		var ofMount *fs.Status
		ofMount, err = askStatus(ctx, m)
		status = mountStatus{m.Point, ofMount}
	} else {
		status, err = readFileStatus(path, resolved)
	}
	switch {
	case err != nil:
		return fmt.Errorf("%s: %w", printable(path), err)
	case asJSON:
		return json.NewEncoder(out).Encode(status)
	}
	_, err = fmt.Fprintln(out, status)
	return err
}

func readFileStatus(path, resolved string) (status fileStatus, err error) {
	read := func(name string) string {
		value := make([]byte, 16)
		n, readErr := unix.Getxattr(resolved, name, value)
		if readErr != nil {
			err = readErr
			return ""
		}
		return string(value[:n])
	}
	status = fileStatus{path, read(fs.XattrState), read(fs.XattrUnsent) == "1", read(fs.XattrPinned) == "1"}
	if errors.Is(err, errNoAttribute) { // FIFOs and the like have nothing to fetch
		return fileStatus{Path: path, State: "cached"}, nil
	}
	return status, adviseOnLookup(err)
}

func (s fileStatus) String() string {
	var marks []string
	if s.Unsent {
		marks = append(marks, "unsent")
	}
	if s.Pinned {
		marks = append(marks, "pinned")
	}
	line := fmt.Sprintf("%-8s %s", s.State, printable(s.Path))
	if marks != nil {
		line += "  (" + strings.Join(marks, ", ") + ")"
	}
	return line
}

func (s mountStatus) String() string {
	lines := []string{printable(s.Path)}
	add := func(label, text string) { lines = append(lines, fmt.Sprintf("  %-11s %s", label, printable(text))) }
	if s.ReadOnly {
		lines[0] += " (read-only)"
	}
	add("cache", s.CacheDir)
	add("used", fmt.Sprintf("%s of %s (%d%%), room for %s more",
		size(s.UsedBytes), size(s.MaxBytes), s.UsedBytes/(s.MaxBytes/100), size(s.AvailableBytes)))
	if s.Remote == "" {
		add("remote", "none: the cache holds the only copy")
	} else {
		add("remote", fmt.Sprintf("%s (%s)", s.Remote, s.reach()))
		add("unsent", fmt.Sprintf("%s (%s sent since mounting)", size(s.UnsentBytes), size(s.SentBytes)))
		add("pinned", size(s.PinnedBytes))
	}
	add("memory", hitRate(s.Tiers.Memory))
	add("disk", hitRate(s.Tiers.Disk))
	if s.Remote != "" {
		add("fetches", hitRate(s.Tiers.Remote))
	}
	add("evictions", fmt.Sprint(s.Evictions))
	downloading := map[string]bool{}
	for _, d := range s.Downloads {
		downloading[tree.PartialName+"/"+d.Path] = true
		add("download", describeDownload(d))
	}
	for _, p := range s.Partials {
		if !downloading[p.Path] {
			add("partial", fmt.Sprintf("%s of %s  %s", size(p.DoneBytes), size(p.TotalBytes), p.Path))
		}
	}
	for _, path := range s.Conflicts {
		add("conflict", path)
	}
	for _, path := range s.Damaged {
		add("damaged", path)
	}
	if s.LastError == "" {
		s.LastError = "none"
	}
	add("last error", s.LastError)
	return strings.Join(lines, "\n")
}

func (s mountStatus) reach() string {
	switch {
	case s.SendingStopped:
		return "sending has stopped"
	case s.Online:
		return "online"
	}
	return "offline"
}

func hitRate(t fs.Tier) string {
	if t.Hits+t.Misses == 0 {
		return "no reads yet"
	}
	return fmt.Sprintf("%d hits, %d misses (%d%%)", t.Hits, t.Misses, 100*t.Hits/(t.Hits+t.Misses))
}

func describeDownload(d fs.Download) string {
	line := fmt.Sprintf("%s of %s  %s  from %s", size(d.DoneBytes), sizeIfKnown(d.TotalBytes), d.Path, d.URL)
	if d.Waiting != "" {
		line += "  (waiting: " + d.Waiting + ")"
	}
	return line
}
