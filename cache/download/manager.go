// Package download fetches files from web servers into a [tree.Tree].
//
// A download shows under [tree.Partial] at its full size, and gets its own name only when it is whole
// and verified. It goes on after an outage, and after a crash once [Manager.Resume] is called. A read
// of a part that has not arrived waits for it, and moves it to the front. Removing the file cancels it.
//
// Make a [Manager] with [New], and give it a [Request] with [Manager.Start].
package download

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/larderfs/larder/cache/internal/inner"
	"github.com/larderfs/larder/cache/tree"
	"github.com/larderfs/larder/internal/fetch"
)

// Errors to match with [errors.Is].
var (
	ErrCancelled = errors.New("the download was cancelled: its file in partial/ was removed")
	ErrStopped   = errors.New("the download has stopped with its mount, and goes on at the next")
	ErrWrongSum  = errors.New("the SHA-256 does not match")
)

// Options configures [New].
type Options struct {
	// OnChange is told of a name in a folder that came or went, and of a file whose attributes
	// changed. Either may be 0. It is called with no lock held, before a [Download.Wait] returns.
	OnChange func(folder tree.Ino, name string, file tree.Ino)

	// patience scales all waits, for tests. 0 stands for a second.
	patience time.Duration
}

type arrivals = inner.Arrivals[tree.Ino, tree.Spec, tree.Range]

// Manager runs the downloads of a tree. It is safe for concurrent use.
type Manager struct {
	tree     *tree.Tree
	arrivals arrivals
	options  Options
	ctx      context.Context
	stop     context.CancelCauseFunc
	running  sync.WaitGroup

	mu sync.Mutex
	// downloads are by their path below Partial.
	downloads map[string]*Download
}

// New returns a manager that runs nothing yet. Close it before the tree.
func New(t *tree.Tree, o Options) *Manager {
	o.patience = cmp.Or(o.patience, time.Second)
	m := &Manager{tree: t, arrivals: inner.Of(t).(arrivals), options: o, downloads: map[string]*Download{}}
	m.ctx, m.stop = context.WithCancelCause(context.Background())
	return m
}

// Close stops all downloads, and keeps what has arrived for [Manager.Resume].
func (m *Manager) Close() {
	m.mu.Lock()
	m.stop(ErrStopped)
	m.mu.Unlock()
	m.running.Wait()
}

// Start returns once the server has answered and room is reserved. The download then outlives ctx.
// If the same request is already under way, it returns that.
func (m *Manager) Start(ctx context.Context, r Request) (*Download, error) {
	r.SHA256 = strings.ToLower(r.SHA256)
	if err := r.check(); err != nil {
		return nil, err
	}
	for {
		d, isNew, err := m.register(r.Path, r)
		switch {
		case err != nil:
			return nil, err
		case isNew:
			if err := d.start(ctx); err != nil {
				return nil, err
			}
			return d, nil
		}
		if goesOn, err := d.awaitStart(ctx); err != nil {
			return nil, err
		} else if !goesOn {
			continue
		}
		if d.request.URL != r.URL || d.request.SHA256 != r.SHA256 || !maps.Equal(d.request.Headers, r.Headers) {
			return nil, fmt.Errorf("another download goes there, with a different URL, header or SHA-256; wait for it, or cancel it by removing %s", d.where())
		}
		return d, nil
	}
}

// register returns the download at a path. If it is new, the caller must end it.
func (m *Manager) register(path string, r Request) (d *Download, isNew bool, err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.ctx.Err() != nil {
		return nil, false, errors.New("the mount is ending")
	}
	if d := m.downloads[path]; d != nil {
		return d, false, nil
	}
	source, err := fetch.Open(r.URL, fetch.Options{Headers: r.Headers, Patience: m.seconds(stallSeconds)})
	if err != nil {
		return nil, false, err
	}
	d = &Download{manager: m, request: r, path: path, source: source, started: make(chan struct{}), done: make(chan struct{})}
	m.downloads[path] = d
	m.running.Add(1)
	return d, true, nil
}

func (m *Manager) unregister(d *Download) {
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.downloads, d.path)
	m.running.Done()
}

// Resume takes up the downloads that were left unfinished. It sends nothing itself.
// What it cannot take up stays as it is, and becomes the tree's last error.
func (m *Manager) Resume() {
	_ = m.arrivals.EachArrival(func(path string, ino tree.Ino, encoded []byte) { // the tree notes its own failure
		if err := m.resume(path, ino, encoded); err != nil {
			m.tree.Mention(fmt.Errorf("cannot resume the download of %s/%s: %w", tree.PartialName, path, err))
		}
	})
}

func (m *Manager) resume(path string, ino tree.Ino, encoded []byte) error {
	n, err := decodeNote(encoded)
	if err != nil {
		return err
	}
	d, isNew, err := m.register(path, n.Request)
	if !isNew {
		return err
	}
	t := d.newTransfer(n.Object)
	if err := t.resume(ino); err != nil {
		d.end(err)
		return err
	}
	d.launch(t)
	return nil
}

// List describes the downloads that are under way, by path.
func (m *Manager) List() (list []Status) {
	m.mu.Lock()
	downloads := slices.Collect(maps.Values(m.downloads))
	m.mu.Unlock()
	for _, d := range downloads {
		if t := d.transfer.Load(); t != nil && !t.isCancelled() {
			list = append(list, d.Status())
		}
	}
	slices.SortFunc(list, func(a, b Status) int { return cmp.Compare(a.Path, b.Path) })
	return list
}

// share is how many connections one download may use, so that a crowd of them does not take four each.
func (m *Manager) share() int {
	const inAll = 32
	m.mu.Lock()
	defer m.mu.Unlock()
	return min(max(inAll/max(len(m.downloads), 1), 1), maxConnections)
}

func (m *Manager) announce(folder tree.Ino, name string, file tree.Ino) {
	if m.options.OnChange != nil {
		m.options.OnChange(folder, name, file)
	}
}

func (m *Manager) seconds(n float64) time.Duration {
	return time.Duration(n * float64(m.options.patience))
}
