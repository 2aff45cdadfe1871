package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"syscall"

	"github.com/larderfs/larder/cmd/larder/internal/config"
	"github.com/larderfs/larder/cmd/larder/internal/control"
	"github.com/larderfs/larder/cmd/larder/internal/mounts"
	larderfs "github.com/larderfs/larder/fs"
)

// findMount returns the mount that a path lies in, and the path's real form.
func findMount(path string) (m mounts.Mount, resolved string, err error) {
	if resolved, err = config.AbsolutePath(path, "."); err != nil {
		return m, "", err
	}
	resolved = mounts.RealPath(resolved)
	if m, err = mounts.Holding(resolved); errors.Is(err, fs.ErrNotExist) {
		err = fmt.Errorf("%s is not in a Larder mount; \"larder status\" lists those that are mounted", resolved)
	}
	return m, resolved, err
}

// findMountPoint returns the mount at dir, for a command that acts on all of one.
func findMountPoint(dir, command string) (mounts.Mount, error) {
	m, resolved, err := findMount(dir)
	if err == nil && resolved != m.Point {
		err = fmt.Errorf("%s is not a mount point; did you mean: larder %s %s", resolved, command, m.Point)
	}
	return m, err
}

func askStatus(ctx context.Context, m mounts.Mount) (*larderfs.Status, error) {
	reply, err := call(ctx, m, control.Request{Op: control.Status})
	return reply.Status, err
}

// call shows a bar while the daemon reports progress.
func call(ctx context.Context, m mounts.Mount, request control.Request) (control.Reply, error) {
	if me := os.Geteuid(); me != 0 && me != m.Owner {
		return control.Reply{}, fmt.Errorf("permission denied: the mount belongs to user %d; run this as that user", m.Owner)
	}
	bar := newProgressBar(activities[request.Op])
	reply, err := control.Call(ctx, m.CacheDir, request, bar.update)
	bar.remove()
	if err != nil && ctx.Err() == nil && reply.Error == "" && m.Dead() {
		err = errDead
	}
	return reply, err
}

var errDead = errors.New(`its daemon is not running; mount it again with "larder mount"`)

// adviseOnLookup adds the next step to a failure to look at a path in a mount.
func adviseOnLookup(err error) error {
	switch {
	case errors.Is(err, syscall.ENOTCONN):
		return errDead
	case errors.Is(err, syscall.EIO):
		return fmt.Errorf("%w; \"larder status\" on the mount point shows the cause", err)
	}
	return config.AdviseOnPath(err)
}
