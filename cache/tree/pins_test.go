package tree

import (
	"testing"
	"time"
)

func (s *store) pinsAbout(bytes int64) bool {
	pinned := s.Status().Pinned
	return pinned >= bytes && pinned <= bytes+bytes/4
}

func (s *store) wantPinned(when string, bytes int64) {
	s.t.Helper()
	if !s.pinsAbout(bytes) {
		s.t.Errorf("%s, %d bytes show as pinned, want about %d", when, s.Status().Pinned, bytes)
	}
}

func TestStatusCountsPinnedFiles(t *testing.T) {
	s := newStore(t, newFakeRemote().options(32*mib))
	must(t, s.put("file", noise(1, mib)))
	s.send()
	must(t, s.Pin(t.Context(), s.ino("file"), nil))
	s.wantPinned("after pinning", mib)

	s.options.ReadOnly = true
	s.reopen()
	s.background.Go(s.keepPinned)
	for start := time.Now(); !s.pinsAbout(mib) && time.Since(start) < 10*time.Second; {
		time.Sleep(time.Millisecond)
	}
	s.wantPinned("after a read-only start", mib)
	must(t, s.Unpin(s.ino("file")))
	s.wantPinned("after unpinning", 0)
	must(t, s.Close())
}

func TestStatusCountsPinnedItems(t *testing.T) {
	s := newStore(t, Options{})
	for i, key := range []string{"stays", "goes"} {
		must(t, s.shelf("a").Put(key, nil, noise(uint64(i), mib)))
		must(t, s.shelf("a").SetPinned(key, true))
	}
	s.wantPinned("after pinning", 2*mib)
	must(t, s.shelf("a").SetPinned("goes", false))
	s.wantPinned("after unpinning", mib)

	s.options.ReadOnly = true
	s.reopen()
	s.watch(func(step string) error {
		t.Errorf("a read-only tree did %s", step)
		return nil
	})
	s.wantPinned("after a read-only start", mib)
}
