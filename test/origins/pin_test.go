package origins

import (
	"fmt"
	"os"
	"testing"

	h "github.com/larderfs/larder/test/internal/harness"
)

// awaitCached looks a file up, and never reads it.
func awaitCached(m *h.Mount, name string) {
	m.T.Helper()
	h.Eventually(m.T, func() error {
		state, err := h.Xattr(at(m, name), "user.larder.state")
		if err == nil && state != "cached" {
			return fmt.Errorf("%s stays %s; the last error is %q", name, state, m.Status().LastError)
		}
		return err
	})
}

func TestPinnedFilesOutlastEvictionAndFollowTheirSource(t *testing.T) {
	eachKind(t, func(t *testing.T, s source) {
		kept, changed, flood := h.Random("a", 3*h.MiB), h.Random("b", 3*h.MiB), h.Random("c", 2*maxSize)
		s.put("a/b/kept.bin", kept)
		s.put("flood.bin", flood)
		m := mountRelease(t, s.address, "0s")
		m.Larder("pin", at(m, "a/b/kept.bin")).Want(t, 0)
		wantState(m, "a/b/kept.bin", "cached")

		s.put("a/b/kept.bin", changed)
		awaitCached(m, "a/b/kept.bin")
		m.Remount()
		h.WantContent(t, at(m, "flood.bin"), flood)
		m.Larder("evict", at(m, "a"))
		s.setDown(true)
		m.Remount()
		h.WantXattr(t, at(m, "a/b/kept.bin"), "user.larder.pinned", "1")
		h.WantContent(t, at(m, "a/b/kept.bin"), changed)

		s.setDown(false)
		m.Larder("unpin", at(m, "a/b/kept.bin")).Want(t, 0)
		h.WantContent(t, at(m, "flood.bin"), flood)
		wantState(m, "a/b/kept.bin", "absent")
	})
}

func TestAFoldersPinHoldsForNewFilesAndEndsForDeletedOnes(t *testing.T) {
	t.Parallel()
	s := folderSource(t)
	s.put("dir/old", h.Random("a", 18*h.MiB))
	m := mountRelease(t, s.address, "0s")
	m.Larder("pin", at(m, "dir")).Want(t, 0)
	m.Larder("unpin", at(m, "dir/old")).Want(t, 1, "above")

	h.Check(t, os.Remove(s.address+"/dir/old"))
	s.put("dir/sub/new", h.Random("b", 18*h.MiB)) // both would not fit
	wantNames(m, "dir", "sub")
	awaitCached(m, "dir/sub/new")
	h.WantXattr(t, at(m, "dir/sub/new"), "user.larder.pinned", "1")

	m.Larder("unpin", at(m, "")).Want(t, 0)
	h.Check(t, m.Put("own", 22*h.MiB))
}
