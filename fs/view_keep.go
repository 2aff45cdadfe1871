package fs

import (
	"context"
	"errors"
	"fmt"
	"path"
	"syscall"

	"github.com/larderfs/larder/cache/tree"
	"github.com/larderfs/larder/cache/view"
)

const maxToldFailures = 10

// Generated is a generated file, or all below a generated folder.
type Generated struct {
	fs   *FS
	path string
}

// Generated takes a path from the mount's root whose inode number passes [IsGenerated].
func (f *FS) Generated(from string) Generated { return Generated{f, path.Clean(from)} }

// Warm fetches the files.
func (g Generated) Warm(ctx context.Context, progress tree.Progress) error {
	w := walk{progress: progress, file: func(p place, keeper view.Keeper) error { return keeper.Warm(ctx, p.inner) }}
	return w.run(ctx, g)
}

// Pin fetches the files, and keeps them from being evicted. If only fetching fails, a pin stays.
func (g Generated) Pin(ctx context.Context, progress tree.Progress) error {
	pin := func(p place, keeper view.Keeper) error { return keeper.SetPinned(ctx, p.inner, true) }
	w := walk{progress: progress, folder: pin, file: func(p place, keeper view.Keeper) error {
		err := pin(p, keeper)
		if err == nil {
			err = keeper.Warm(ctx, p.inner)
		}
		if errors.Is(err, syscall.ENOSPC) {
			err = errors.Join(err, keeper.SetPinned(ctx, p.inner, false))
		}
		return err
	}}
	return errors.Join(w.run(ctx, g), g.fs.tree.Sync())
}

// Unpin undoes [Generated.Pin].
func (g Generated) Unpin(ctx context.Context) error {
	unpin := func(p place, keeper view.Keeper) error { return keeper.SetPinned(ctx, p.inner, false) }
	w := walk{folder: unpin, file: unpin}
	return errors.Join(w.run(ctx, g), g.fs.tree.Sync())
}

// Evict drops the local copies that are not pinned.
func (g Generated) Evict(ctx context.Context) (kept tree.Kept, err error) {
	w := walk{file: func(p place, keeper view.Keeper) error {
		_, pinned, err := keeper.State(ctx, p.inner)
		if pinned {
			kept.Pinned++
		}
		if pinned || err != nil {
			return err
		}
		defer g.fs.views.retire(p.path)
		return keeper.Evict(ctx, p.inner)
	}}
	err = w.run(ctx, g)
	return kept, errors.Join(err, g.fs.tree.Reclaim())
}

// walk visits what sources keep. A file that fails does not stop the rest.
type walk struct {
	folder, file func(place, view.Keeper) error
	progress     tree.Progress

	fs          *FS
	done, total int64
	failures    []error
	untold      int
}

func (w *walk) run(ctx context.Context, g Generated) error {
	top, generated := g.fs.placeAt(g.path)
	if !generated {
		return syscall.ENOENT
	}
	info, err := top.stat(ctx)
	if err != nil {
		return err
	}
	w.fs, w.total = g.fs, info.Size
	if !info.Folder {
		return w.visit(ctx, top, info)
	}
	w.note(top, w.visit(ctx, top, info))
	if w.untold > 0 {
		w.failures = append(w.failures, fmt.Errorf("and %d more", w.untold))
	}
	return errors.Join(errors.Join(w.failures...), ctx.Err())
}

func (w *walk) note(p place, err error) {
	switch {
	case err == nil || errors.Is(err, syscall.ENOENT) || errors.Is(err, context.Canceled): // listed, and gone since
	case len(w.failures) < maxToldFailures:
		w.failures = append(w.failures, fmt.Errorf("%s: %w", p.path, err))
	default:
		w.untold++
	}
}

func (w *walk) visit(ctx context.Context, p place, info view.Info) error {
	keeper, keeps := p.source.(view.Keeper)
	switch {
	case !info.Folder && keeps:
		defer w.advance(info.Size)
		return w.file(p, keeper)
	case !info.Folder:
		return nil
	case keeps && w.folder != nil:
		if err := w.folder(p, keeper); err != nil {
			return err
		}
	}
	return w.visitEntries(ctx, p)
}

// visitEntries lists until nothing is new: a source with no total shows a further page once the last was fetched.
func (w *walk) visitEntries(ctx context.Context, folder place) error {
	seen := map[string]bool{}
	for before := -1; len(seen) > before; {
		before = len(seen)
		entries, err := folder.list(ctx)
		if err != nil {
			return err
		}
		for _, e := range entries {
			if !seen[e.Name] && !e.Folder {
				w.total += e.Size
			}
		}
		for _, e := range entries {
			if !seen[e.Name] && ctx.Err() == nil {
				seen[e.Name] = true
				p := w.fs.placeIn(folder, e.Name)
				w.note(p, w.visit(ctx, p, e))
			}
		}
	}
	return nil
}

func (w *walk) advance(bytes int64) {
	if w.done += bytes; w.progress != nil && w.total > 0 {
		w.progress(w.done, w.total)
	}
}
