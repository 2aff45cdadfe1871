package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/larderfs/larder/cmd/larder/internal/config"
	"github.com/larderfs/larder/cmd/larder/internal/control"
	"github.com/larderfs/larder/cmd/larder/internal/mounts"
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

func call(ctx context.Context, m mounts.Mount, op control.Op) (control.Reply, error) {
	if me := os.Geteuid(); me != 0 && me != m.Owner {
		return control.Reply{}, fmt.Errorf("permission denied: the mount belongs to user %d; run this as that user", m.Owner)
	}
	reply, err := control.Call(ctx, m.CacheDir, op)
	if err != nil && ctx.Err() == nil && reply.Error == "" && m.Dead() {
		err = fmt.Errorf("%w; mount it again with \"larder mount\"", errDead)
	}
	return reply, err
}

var errDead = errors.New("its daemon is not running")
