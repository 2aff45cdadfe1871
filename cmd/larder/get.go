package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/larderfs/larder/cache/download"
	"github.com/larderfs/larder/cache/tree"
	"github.com/larderfs/larder/cmd/larder/internal/control"
	"github.com/larderfs/larder/cmd/larder/internal/mounts"
	"github.com/larderfs/larder/internal/web"
)

func getCommand() *cobra.Command {
	const example = "larder get https://example.com/film.mkv ~/larder/films/"
	var request download.Request
	var headers []string
	var noWait bool
	command := &cobra.Command{
		Use:   "get URL PATH",
		Short: "Download a file into a mount",
		Long: "Download a file into a mount. It shows under partial/, where it can be read at once, and moves to PATH when it is " +
			"whole and verified. A PATH that is a folder, or ends in a slash, takes the URL's file name.\n" +
			"The daemon does the work, and goes on after an outage, a crash, or an interrupt of this command.\n" +
			"Run the same command again to watch. To cancel, remove the file under partial/.",
		Example: "  " + example,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 2 || args[1] == "" {
				return errors.New("name a URL and a path in a mount, as in: " + example)
			}
			return nil
		},
		RunE: func(command *cobra.Command, args []string) (err error) {
			request.URL = args[0]
			if command.Flags().Changed("sha256") && request.SHA256 == "" { // as from a variable that is not set
				return errors.New("--sha256 is empty; give 64 hexadecimal digits")
			}
			if request.Headers, err = web.ParseHeaders(headers); err != nil {
				return err
			}
			if err := request.CheckSource(); err != nil {
				return err
			}
			return failed(get(command.Context(), request, args[1], noWait))
		},
	}
	command.Flags().StringVar(&request.SHA256, "sha256", "", "fail unless the file's SHA-256 is `HEX`")
	command.Flags().StringArrayVar(&headers, "header", nil, "send `'NAME: VALUE'` to the URL's own host; repeatable")
	command.Flags().BoolVar(&noWait, "no-wait", false, "return once the download has started")
	return command
}

func get(ctx context.Context, request download.Request, path string, noWait bool) error {
	m, target, err := findTarget(request.URL, path)
	if err != nil {
		return fmt.Errorf("cannot get %s: %w", printable(path), err)
	}
	relative := strings.TrimPrefix(target, m.Point+"/")
	asked := &control.Download{URL: []byte(request.URL), Path: []byte(relative), Headers: map[string][]byte{}, SHA256: request.SHA256}
	for name, value := range request.Headers {
		asked.Headers[name] = []byte(value)
	}
	if asked.User, err = currentUser(); err != nil {
		return err
	}
	ctx, stop := signal.NotifyContext(ctx, os.Interrupt)
	defer stop()
	context.AfterFunc(ctx, stop) // a second interrupt ends even a call that hangs
	_, err = call(ctx, m, control.Request{Op: control.Get, Download: asked, NoWait: noWait})
	partial := filepath.Join(m.Point, tree.PartialName, relative)
	switch {
	case err == nil && noWait:
		fmt.Printf("Downloading %s; until it is whole, it is %s\n", printable(target), printable(partial))
	case err == nil:
		fmt.Println("Downloaded", printable(target))
	case ctx.Err() != nil && exists(partial):
		return fmt.Errorf("interrupted, but the download goes on; to cancel it, remove %s", printable(partial))
	case ctx.Err() != nil:
		return errors.New("interrupted")
	case errors.Is(err, errDead):
		return fmt.Errorf("cannot get %s: %w, and a download that has started goes on", printable(target), err)
	default:
		return fmt.Errorf("cannot get %s: %s", printable(target), printable(err.Error()))
	}
	return nil
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

// findTarget returns the real path of the file that a download becomes.
func findTarget(url, path string) (m mounts.Mount, target string, err error) {
	if m, target, err = findMount(path); err != nil {
		return m, "", err
	}
	info, statErr := os.Stat(target)
	if target == m.Point || strings.HasSuffix(path, "/") || filepath.Base(path) == "." || (statErr == nil && info.IsDir()) {
		name, err := download.FileName(url)
		return m, filepath.Join(target, name), err
	}
	return m, target, nil
}

func currentUser() (download.User, error) {
	umask := unix.Umask(0o077)
	unix.Umask(umask)
	user := download.User{UID: uint32(os.Geteuid()), GID: uint32(os.Getegid()), Umask: uint32(umask)}
	groups, err := os.Getgroups()
	for _, group := range groups {
		user.Groups = append(user.Groups, uint32(group))
	}
	return user, err
}
