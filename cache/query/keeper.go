package query

import (
	"context"
	"strings"
	"syscall"

	"github.com/larderfs/larder/cache/tree"
)

func isFolder(path string) bool { return !strings.Contains(path, "/") }

// State implements [view.Keeper]. A result is cached while the answers that its last run used are.
func (s *Source) State(ctx context.Context, path string) (state tree.State, pinned bool, err error) {
	if isFolder(path) {
		return tree.Cached, s.catalog.isPinned(path), nil
	}
	f, suffix, err := s.queryOf(ctx, path)
	if err != nil {
		return state, false, err
	}
	if run, found := s.history.get(f); found && (suffix == reportSuffix || (run.Report.Kept && s.catalog.keeps(run.Answers))) {
		state = tree.Cached
	}
	return state, s.catalog.isPinned(f.path()), nil
}

var errTooLarge = failure{syscall.ENOSPC, "its answer cannot be kept within --max-size, max-documents and max-queries, or is never cached"}

// Warm implements [view.Keeper].
func (s *Source) Warm(ctx context.Context, path string) error {
	f, suffix, err := s.queryOf(ctx, path)
	if err != nil {
		return err
	}
	if suffix == reportSuffix {
		_, err := s.reported(ctx, f)
		return err
	}
	out, err := s.runShared(ctx, f)
	if err != nil {
		return err
	}
	defer out.Close()
	if out.err == nil && (out.stream != nil || (!out.Report.Kept && s.catalog.isPinned(f.path()))) {
		return errTooLarge
	}
	return out.err
}

// Evict implements [view.Keeper]. It leaves an answer that another query's pin holds,
// and takes along those whose query file is gone, which no path names.
func (s *Source) Evict(ctx context.Context, path string) error { return s.forget(ctx, path, true) }

// SetPinned implements [view.Keeper]. A result and its report share one pin.
func (s *Source) SetPinned(ctx context.Context, path string, pinned bool) error {
	if !isFolder(path) {
		f, _, err := s.queryOf(ctx, path)
		if err != nil {
			return err
		}
		path = f.path()
	}
	if pinned {
		return s.catalog.pin(path)
	}
	return s.catalog.unpin(path)
}
