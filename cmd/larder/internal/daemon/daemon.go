// Package daemon runs a mount from its first check to its shutdown.
package daemon

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"log"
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
	// NewStore says that neither the cache nor the remote holds a store yet.
	NewStore bool
}

// LogFile is where the job's log goes.
func (job Job) LogFile() string { return filepath.Join(job.Settings.CacheDir, tree.SidePrefix+"log") }

// Mounted is what the user should know of a new mount.
type Mounted struct {
	// Remote may be one that the cache remembered.
	Remote   string
	Warnings []string
}

// Ready is told when the mount is usable.
type Ready func(Mounted)

type daemon struct {
	job      Job
	log      *slog.Logger
	store    *fs.FS
	metrics  *metrics
	manager  manager
	signals  <-chan os.Signal
	unmounts chan *unmountRequest
}

// Run serves the mount until it is unmounted or the process is told to stop.
// If no command was told that data is left unsent, the error is a [*control.Backlog].
func Run(job Job, ready Ready) error {
	signals := make(chan os.Signal, 2)
	signal.Notify(signals, unix.SIGINT, unix.SIGTERM, unix.SIGHUP)
	signal.Ignore(unix.SIGPIPE)
	// A core dump would put keys and plain content on disk.
	if err := errors.Join(unix.Setrlimit(unix.RLIMIT_CORE, &unix.Rlimit{}), os.Chdir("/")); err != nil {
		return err
	}
	log.SetOutput(io.Discard) // net/http prints there what a server sent unasked, and a service's output is kept on disk
	s := job.Settings
	debug.SetMemoryLimit(s.Memory + runtimeAllowance)
	logFile := newLogFile(job.LogFile(), tree.SideRoom(s.MaxSize))
	d := &daemon{job: job, signals: signals, unmounts: make(chan *unmountRequest)}
	d.log = slog.New(slog.NewTextHandler(logFile, &slog.HandlerOptions{Level: s.Level()}))
	d.metrics, d.manager = newMetrics(s.Metrics), findManager(s.Foreground)
	var err error
	d.store, err = fs.Open(s.CacheDir, tree.Options{
		Secret: job.Secret.Bytes, MaxSize: s.MaxSize, Memory: s.Memory, Evict: s.WhenFull == config.Evict,
		Poll: cmp.Or(time.Duration(s.Poll), -1), Host: s.HostName, SingleWriter: s.SingleWriter,
		Remote: s.Remote, UploadLimit: s.UploadLimit, ReadOnly: s.ReadOnly, Salvage: s.Salvage, Logger: d.log,
		OnRequest: d.metrics.requestCounter(),
	})
	if err != nil {
		return job.explain(err)
	}
	debug.FreeOSMemory() // what unwrapping the key took
	d.job.Settings.Remote = d.store.Tree().Status().RemoteURL
	request, err := d.serve(ready)
	backlog := d.backlog()
	if closeErr := d.store.Close(); closeErr != nil {
		d.log.Error("closing failed")
		err = errors.Join(err, fmt.Errorf("unmounted, but the last changes may not be on disk: %w", closeErr))
	}
	if request != nil {
		request.exchange.Answer(withError(control.Reply{Backlog: backlog}, err))
	} else if err == nil && backlog != nil {
		return fmt.Errorf("unmounted, but %w; it waits in the cache for the next mount", backlog)
	}
	return err
}

// serve returns once the mount is gone, with the command that waits for the shutdown, if any.
func (d *daemon) serve(ready Ready) (*unmountRequest, error) {
	if err := checkRemoteNesting(d.job); err != nil { // a remembered remote was not known before
		return nil, err
	}
	if err := d.showSources(); err != nil {
		return nil, err
	}
	commands, err := control.Listen(d.job.Settings.CacheDir)
	if err != nil {
		return nil, fmt.Errorf("cannot make the control socket in %s: %w", d.job.Settings.CacheDir, err)
	}
	defer commands.Close()
	go commands.Serve(d.handle)
	stopMetrics, err := d.metrics.serve(d.store)
	if err != nil {
		return nil, err
	}
	defer stopMetrics()
	if err := os.MkdirAll(d.job.Point, 0o755); err != nil {
		return nil, err
	}
	unmounted, err := d.store.Mount(d.job.Point, fs.MountOptions{AllowOther: d.job.Settings.AllowOther, OnOperation: d.metrics.operationCounter()})
	if err != nil {
		return nil, err
	}
	d.log.Info("mounted", "pid", os.Getpid(), "max_bytes", d.job.Settings.MaxSize)
	defer d.log.Info("unmounted")
	ready(d.describe())
	if d.manager.tell("READY=1", "STATUS=Mounted") != nil {
		d.log.Warn("the service manager could not be told that the mount is ready")
	}
	return d.awaitEnd(unmounted)
}

func (d *daemon) showSources() error {
	for _, s := range d.job.Settings.Sources {
		source, err := s.Open(d.store.Tree())
		if err == nil {
			err = d.store.Show(s.Folder, s.Name, source)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", s, err)
		}
	}
	return nil
}

func (d *daemon) describe() Mounted {
	s, status := d.job.Settings, d.store.Tree().Status()
	m := Mounted{Remote: s.Remote}
	warn := func(format string, args ...any) { m.Warnings = append(m.Warnings, fmt.Sprintf(format, args...)) }
	switch {
	case status.Stopped:
		warn("nothing will be sent: %v", d.advise(status.Offline))
	case status.Offline != nil:
		warn("the remote is offline (%v); cached files can be read, and changes are sent once it is back", status.Offline)
	case status.LastError != nil:
		warn("%v", status.LastError)
	}
	if s.Remote != "" && s.WhenFull == config.Evict {
		warn("--when-full evict has no effect with a remote: only local copies are dropped, never files")
	}
	if s.Remote == "" && s.UploadLimit > 0 {
		warn("--upload-limit has no effect without --remote")
	}
	return m
}
