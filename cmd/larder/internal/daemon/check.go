package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/larderfs/larder/cache/tree"
	"github.com/larderfs/larder/cmd/larder/internal/config"
	"github.com/larderfs/larder/cmd/larder/internal/mounts"
	"github.com/larderfs/larder/cmd/larder/internal/secret"
	larderfs "github.com/larderfs/larder/fs"
	"github.com/larderfs/larder/internal/fusermount"
	"github.com/larderfs/larder/remote"
)

// How long a daemon that is shutting down may keep the cache's lock.
const lockPatience = 10 * time.Second

// ErrMounted means that this very cache is mounted at this very point.
var ErrMounted = errors.New("already mounted")

// Prepare checks all that can be checked without the secret, and then finds
// that. It touches nothing but a dead mount of ours and a missing default key.
func Prepare(point string, s *config.Settings) (job Job, err error) {
	job = Job{Point: mounts.RealPath(point), Settings: *s}
	s = &job.Settings
	if s.CacheDir == "" {
		if s.CacheDir, err = config.DefaultCacheDir(job.Point); err != nil {
			return job, err
		}
	}
	s.CacheDir = mounts.RealPath(s.CacheDir)
	for _, check := range []func(Job) error{checkNesting, checkRemoteNesting, checkSourceNesting, clearOldMounts, checkPoint, checkFUSE} {
		if err := check(job); err != nil {
			return job, err
		}
	}
	exists, err := waitForCache(s.CacheDir)
	if err == nil && !exists && (s.Salvage || (s.ReadOnly && s.Remote == "")) {
		err = tree.ErrNoCache
	} else if err == nil && !exists {
		err = checkCreatable(s.CacheDir)
	}
	if err != nil {
		return job, job.explain(err)
	}
	if err := checkMetrics(s.Metrics); err != nil {
		return job, err
	}
	if !exists && s.Remote != "" {
		if exists, err = inspectRemote(s); err != nil {
			return job, job.explain(err)
		}
	}
	job.NewStore = !exists
	job.Secret, err = secret.Find(s, job.NewStore)
	return job, err
}

func checkNesting(job Job) error {
	cacheDir := job.Settings.CacheDir
	if mounts.Within(cacheDir, job.Point) || mounts.Within(job.Point, cacheDir) {
		return fmt.Errorf("the mount point %s and the cache folder %s must not lie inside each other; "+
			"choose another mount point or --cache-dir", job.Point, cacheDir)
	}
	keyFile, err := secret.DefaultFile(&job.Settings)
	if keyFile = cmp.Or(job.Settings.KeyFile, keyFile); keyFile == "" || err != nil {
		return err
	}
	if keyFile = mounts.RealPath(keyFile); mounts.Within(keyFile, job.Point) || mounts.Within(keyFile, cacheDir) {
		return fmt.Errorf("the key %s must not lie inside the mount point or the cache folder; "+
			"choose other folders, or a --key-file elsewhere", keyFile)
	}
	return nil
}

// checkSourceNesting keeps the daemon from reading its own mount, which can deadlock.
func checkSourceNesting(job Job) error {
	for _, s := range job.Settings.Sources {
		if !filepath.IsAbs(s.Address()) {
			continue
		}
		path := mounts.RealPath(s.Address())
		if mounts.Within(path, job.Point) || (s.Folder == larderfs.Origins && mounts.Within(job.Point, path)) {
			return fmt.Errorf("%s: its source %s and the mount point %s must not lie inside each other; choose separate folders",
				s, path, job.Point)
		}
	}
	return nil
}

func checkRemoteNesting(job Job) error {
	if !filepath.IsAbs(job.Settings.Remote) {
		return nil
	}
	folder := mounts.RealPath(job.Settings.Remote)
	for _, other := range []struct{ role, path string }{{"mount point", job.Point}, {"cache folder", job.Settings.CacheDir}} {
		if mounts.Within(folder, other.path) || mounts.Within(other.path, folder) {
			return fmt.Errorf("the remote %s and the %s %s must not lie inside each other; choose separate folders",
				folder, other.role, other.path)
		}
	}
	if key := job.Settings.KeyFile; key != "" && mounts.Within(mounts.RealPath(key), folder) {
		return fmt.Errorf("the key %s must not lie inside the remote, beside what it protects; move it elsewhere", key)
	}
	return nil
}

// inspectRemote tells, for a new cache, whether its store exists already or can be made.
func inspectRemote(s *config.Settings) (holdsStore bool, err error) {
	holdsStore, err = tree.RemoteHoldsStore(context.Background(), s.Remote)
	switch {
	case err != nil || holdsStore:
		return holdsStore, err
	case s.ReadOnly:
		return false, &tree.RemoteError{Cause: tree.ErrRemoteEmpty}
	case filepath.IsAbs(s.Remote) && checkCreatable(s.Remote) != nil:
		return false, &tree.RemoteError{Cause: remote.ErrDenied}
	}
	return false, nil
}

func clearOldMounts(job Job) error {
	all, err := mounts.List()
	if err != nil {
		return err
	}
	for _, m := range slices.Backward(all) {
		if m.Point != job.Point && m.CacheDir != job.Settings.CacheDir {
			continue
		}
		switch dead := m.Dead(); {
		case dead && m.Point == job.Point:
			if err := fusermount.Unmount(m.Point, true); err != nil {
				return fmt.Errorf("cannot clear the dead mount at %s: %w", m.Point, err)
			}
		case m.Point == job.Point && m.CacheDir == job.Settings.CacheDir:
			return fmt.Errorf("%s is %w; to change its settings, first run: larder unmount %[1]s", m.Point, ErrMounted)
		case m.Point == job.Point:
			return fmt.Errorf("%s is already mounted, with the cache %s; first run: larder unmount %[1]s", m.Point, m.CacheDir)
		case !dead:
			return fmt.Errorf("the cache folder %s is in use: it is already mounted at %s; "+
				"unmount that, or choose another --cache-dir", m.CacheDir, m.Point)
		}
	}
	return nil
}

func checkPoint(job Job) error {
	folder, err := os.OpenFile(job.Point, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err == nil {
		defer folder.Close()
		if _, err = folder.Readdirnames(1); err == nil {
			return fmt.Errorf("the mount point %s is not empty, and mounting would hide its files; choose an empty or new folder", job.Point)
		}
	}
	if errors.Is(err, io.EOF) || errors.Is(err, fs.ErrNotExist) {
		err = checkCreatable(job.Point)
	}
	if errno, ok := errors.AsType[unix.Errno](err); ok {
		return fmt.Errorf("cannot mount at %s: %w; choose an empty or new folder that you may write to", job.Point, errno)
	}
	return err
}

// checkCreatable looks at the folder, or the nearest one above it that exists.
func checkCreatable(dir string) error {
	err := unix.Access(dir, unix.W_OK|unix.X_OK)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return checkCreatable(filepath.Dir(dir))
	case errors.Is(err, unix.EROFS) && os.Geteuid() == 0: // root may mount there
		return nil
	}
	return err
}

func waitForCache(cacheDir string) (exists bool, err error) {
	for deadline := time.Now().Add(lockPatience); ; time.Sleep(20 * time.Millisecond) {
		if exists, err = tree.Exists(cacheDir); !errors.Is(err, tree.ErrLocked) || time.Now().After(deadline) {
			return exists, err
		}
	}
}

func checkMetrics(address string) error {
	listener, err := listenForMetrics(address)
	if listener == nil {
		return err
	}
	return listener.Close()
}

// listenForMetrics returns nil if there is no address.
func listenForMetrics(address string) (net.Listener, error) {
	if address == "" {
		return nil, nil
	}
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("cannot serve metrics: %w; choose another --metrics address", err)
	}
	return listener, nil
}
