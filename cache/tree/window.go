package tree

import "github.com/larderfs/larder/cache/internal/space"

// With a remote, reserving a partial file holds a window of room for as long as it
// has a writer. The writer falls back on it when other files have filled the cache.
const maxWindow = 8 * slotSize

// openWindow fails with ENOSPC if there is no room for a window, and uploads cannot make any.
func (f *openFile) openWindow(length int64) error {
	t := f.tree
	size := min(reservedCost(min(length, maxWindow))+2*pieceOverhead, t.plan.Capacity()/8)
	if f.windowSize.Load() >= size {
		return nil
	}
	if err := t.take(t.ctx, size, space.Growth); err != nil {
		return err
	}
	t.files.mu.Lock()
	defer t.files.mu.Unlock()
	f.closeWindow()
	// Windows that are all but idle must not crowd out the data that passes through.
	if len(f.writers) == 0 || t.files.windows+size > t.plan.Capacity()/4 {
		t.ledger.Add(-size)
		return nil
	}
	t.files.windows += size
	f.windowSize.Store(size)
	f.window = size
	return nil
}

// closeWindow needs files.mu.
func (f *openFile) closeWindow() {
	if size := f.windowSize.Swap(0); size > 0 {
		f.tree.files.windows -= size
		f.tree.ledger.Add(-f.window)
		f.window = 0
	}
}

// takeFromWindow hands the caller room that the window holds.
func (f *openFile) takeFromWindow(bytes int64) bool {
	if f.windowSize.Load() == 0 {
		return false
	}
	f.tree.files.mu.Lock()
	defer f.tree.files.mu.Unlock()
	if f.window < bytes {
		return false
	}
	f.window -= bytes
	return true
}

// refillWindow takes back what was used of the window, if that much is free.
func (f *openFile) refillWindow() {
	if f.windowSize.Load() == 0 {
		return
	}
	f.tree.files.mu.Lock()
	defer f.tree.files.mu.Unlock()
	if used := f.windowSize.Load() - f.window; used > 0 && f.tree.ledger.Take(used, space.Growth) {
		f.window += used
	}
}
