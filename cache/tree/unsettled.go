package tree

import "time"

// A file that stays open and written is published this often.
const publishOpenEvery = 30 * time.Second

// unsettle notes that a file with a writer is in a state that no close or fsync has left.
func (fs *files) unsettle(ino Ino) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	f := fs.open[ino]
	if f == nil || len(f.writers) == 0 || !f.unsettled.IsZero() {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.unsettled = time.Now(); f.pieces() > 0 {
		f.unsettled = f.since
	}
}

func (fs *files) settle(ino Ino) { fs.published(ino, false) }

func (fs *files) published(ino Ino, changedSince bool) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if f := fs.open[ino]; f != nil && !changedSince {
		f.unsettled = time.Time{}
	} else if f != nil && !f.unsettled.IsZero() {
		f.unsettled = time.Now()
	}
}

func (fs *files) unsettled() (inos []Ino) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	for ino, f := range fs.open {
		if !f.unsettled.IsZero() && time.Since(f.unsettled) < publishOpenEvery {
			inos = append(inos, ino)
		}
	}
	return inos
}

func (fs *files) hasWriter(ino Ino) bool {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return fs.open[ino] != nil && len(fs.open[ino].writers) > 0
}
