// Package daemon runs a mount from its first check to its shutdown.
package daemon

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"path/filepath"
	"runtime/debug"
	"time"

	"golang.org/x/sys/unix"

	"github.com/larderfs/larder/cache/tree"
	"github.com/larderfs/larder/cmd/larder/internal/config"
	"github.com/larderfs/larder/cmd/larder/internal/control"
	"github.com/larderfs/larder/cmd/larder/internal/mounts"
	"github.com/larderfs/larder/cmd/larder/internal/secret"
	"github.com/larderfs/larder/fs"
)

// What the Go runtime may use beyond --memory before it collects harder.
const runtimeAllowance = 64 << 20

// Job is a mount to run, as [Prepare] returns it.
type Job struct {
	Point    string
	Settings config.Settings
	Secret   secret.Secret
}

// LogFile is where the job's log goes.
func (job Job) LogFile() string { return filepath.Join(job.Settings.CacheDir, tree.SidePrefix+"log") }

// Ready is told when the mount is usable, with a warning for the user or "".
type Ready func(warning string)

type daemon struct {
	job      Job
	log      *slog.Logger
	store    *fs.FS
	unmounts chan func(control.Reply)
}

// Run serves the mount until it is unmounted or the process is told to stop.
func Run(job Job, ready Ready) error {
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, unix.SIGINT, unix.SIGTERM, unix.SIGHUP)
	signal.Ignore(unix.SIGPIPE)
	// A core dump would put keys and plain content on disk.
	if err := errors.Join(unix.Setrlimit(unix.RLIMIT_CORE, &unix.Rlimit{}), os.Chdir("/")); err != nil {
		return err
	}
	s := job.Settings
	debug.SetMemoryLimit(s.Memory + runtimeAllowance)
	logFile := newLogFile(job.LogFile(), tree.SideRoom(s.MaxSize))
	d := &daemon{job: job, unmounts: make(chan func(control.Reply))}
	d.log = slog.New(slog.NewTextHandler(logFile, &slog.HandlerOptions{Level: s.Level()}))
	var err error
	d.store, err = fs.Open(s.CacheDir, tree.Options{
		Secret: job.Secret.Bytes, MaxSize: s.MaxSize, Memory: s.Memory, Evict: s.WhenFull == config.Evict,
		ReadOnly: s.ReadOnly, Salvage: s.Salvage, Logger: d.log,
	})
	if err != nil {
		return job.explain(err)
	}
	debug.FreeOSMemory() // what unwrapping the key took
	answer, err := d.serve(signals, ready)
	if closeErr := d.store.Close(); closeErr != nil {
		d.log.Error("closing failed")
		err = errors.Join(err, fmt.Errorf("unmounted, but the last changes may not be on disk: %w", closeErr))
	}
	if answer != nil {
		answer(replyFor(err))
	}
	return err
}

// serve returns once the mount is gone, with the command that waits for the shutdown, if any.
func (d *daemon) serve(signals <-chan os.Signal, ready Ready) (answer func(control.Reply), err error) {
	commands, err := control.Listen(d.job.Settings.CacheDir)
	if err != nil {
		return nil, fmt.Errorf("cannot make the control socket in %s: %w", d.job.Settings.CacheDir, err)
	}
	defer commands.Close()
	go commands.Serve(d.handle)
	stopMetrics, err := serveMetrics(d.job.Settings.Metrics, d.store)
	if err != nil {
		return nil, err
	}
	defer stopMetrics()
	if err := os.MkdirAll(d.job.Point, 0o755); err != nil {
		return nil, err
	}
	unmounted, err := d.store.Mount(d.job.Point, d.job.Settings.AllowOther)
	if err != nil {
		return nil, err
	}
	d.log.Info("mounted", "pid", os.Getpid(), "max_bytes", d.job.Settings.MaxSize)
	defer d.log.Info("unmounted")
	ready(d.store.Status().LastError)
	for {
		select {
		case <-unmounted:
			return nil, nil
		case <-signals:
			if err = d.unmount(unmounted); errors.Is(err, mounts.ErrBusy) {
				err = mounts.Unmount(d.job.Point, true)
			}
			return nil, err
		case answer := <-d.unmounts:
			err := d.unmount(unmounted)
			if err == nil {
				return answer, nil
			}
			if errors.Is(err, mounts.ErrBusy) {
				err = fmt.Errorf("%w; close its files and leave its folders, then try again (\"fuser -vm %s\" shows who uses it)", err, d.job.Point)
			}
			answer(replyFor(err))
		}
	}
}

// unmount gives programs that are just ending a moment to let go.
func (d *daemon) unmount(unmounted <-chan struct{}) (err error) {
	for range 10 {
		select {
		case <-unmounted: // what is mounted there now is not ours
			return nil
		default:
		}
		if err = mounts.Unmount(d.job.Point, false); !errors.Is(err, mounts.ErrBusy) {
			break
		}
		time.Sleep(50 * time.Millisecond)
	}
	return err
}

func (d *daemon) handle(op control.Op, answer func(control.Reply)) {
	switch op {
	case control.Status:
		status := d.store.Status()
		answer(control.Reply{Status: &status})
	case control.Sync:
		answer(replyFor(d.store.Sync()))
	case control.Unmount:
		failed := make(chan struct{})
		d.unmounts <- func(r control.Reply) {
			if answer(r); r.Error != "" {
				close(failed)
			}
		}
		<-failed // after a success, the process's exit ends the connection
	default:
		answer(control.Reply{Error: "the daemon is of another version, and does not know this command; unmount and mount again"})
	}
}

func replyFor(err error) control.Reply {
	if err != nil {
		return control.Reply{Error: err.Error()}
	}
	return control.Reply{}
}
