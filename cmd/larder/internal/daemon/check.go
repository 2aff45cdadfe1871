package daemon

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/larderfs/larder/cache/tree"
	"github.com/larderfs/larder/cmd/larder/internal/config"
	"github.com/larderfs/larder/cmd/larder/internal/mounts"
	"github.com/larderfs/larder/cmd/larder/internal/secret"
)

// How long a daemon that is shutting down may keep the cache's lock.
const lockPatience = 10 * time.Second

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
	for _, check := range []func(Job) error{checkNesting, clearOldMounts, checkPoint, checkFUSE} {
		if err := check(job); err != nil {
			return job, err
		}
	}
	exists, err := waitForCache(s.CacheDir)
	if err == nil && !exists && s.ReadOnly {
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
	job.Secret, err = secret.Find(s, !exists)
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
			if err := mounts.Unmount(m.Point, true); err != nil {
				return fmt.Errorf("cannot clear the dead mount at %s: %w", m.Point, err)
			}
		case m.Point == job.Point:
			return fmt.Errorf("%s is already mounted; to change its settings, first run: larder unmount %s", m.Point, m.Point)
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

var allowsOther = regexp.MustCompile(`(?m)^\s*user_allow_other\s*(#.*)?$`)

func checkFUSE(job Job) error {
	if err := unix.Access("/dev/fuse", unix.R_OK|unix.W_OK); errors.Is(err, fs.ErrNotExist) {
		return errors.New("/dev/fuse is missing; run \"modprobe fuse\" as root, or start the container with --device /dev/fuse")
	} else if err != nil {
		return fmt.Errorf("cannot open /dev/fuse: %w; its usual mode is set, as root, by: chmod 666 /dev/fuse", err)
	}
	if os.Geteuid() == 0 {
		return nil
	}
	if _, err := mounts.Helper(); err != nil {
		return err
	}
	if conf, err := os.ReadFile("/etc/fuse.conf"); job.Settings.AllowOther && !errors.Is(err, fs.ErrPermission) && !allowsOther.Match(conf) {
		return errors.New("only root may use --allow-other, unless /etc/fuse.conf has the line user_allow_other")
	}
	return nil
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

// explain adds the next step to a failure to open the store.
func (job Job) explain(err error) error {
	next := "check the folder, or choose another --cache-dir"
	full, isFull := errors.AsType[*tree.FullError](err)
	switch {
	case isFull:
		next = fmt.Sprintf("mount with --max-size %dMiB or more", (full.Needed+1<<20-1)>>20)
		if job.Settings.WhenFull != config.Evict {
			next += ", or let it delete the least recently used files with --when-full evict"
		}
	case errors.Is(err, tree.ErrWrongSecret):
		next = "it was not made with " + job.Secret.Source + ". Give its secret with --key-file, --ask-passphrase or " + secret.Variable
	case errors.Is(err, tree.ErrNewerFormat):
		next = "upgrade Larder. Nothing was changed"
	case errors.Is(err, tree.ErrLocked):
		next = "stop the program that has it open, or choose another --cache-dir"
	case errors.Is(err, tree.ErrForeignFolder):
		next = "choose an empty or new --cache-dir"
	case errors.Is(err, tree.ErrNoCache):
		next = "check --cache-dir, or mount once without --read-only to create one"
	case errors.Is(err, tree.ErrDamaged) && !job.Settings.Salvage:
		next = "nothing was changed. Restore the folder from a backup, or mount with --salvage and copy out what is left"
	case errors.Is(err, tree.ErrDamaged):
		next = "nothing can be read without it. Restore the folder from a backup"
	case errors.Is(err, unix.ENOSPC):
		next = "free some room on that disk"
	}
	return fmt.Errorf("cannot open the cache %s: %w; %s", job.Settings.CacheDir, err, next)
}
