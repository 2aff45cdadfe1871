package remote_test

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/larderfs/larder/internal/remotetest"
	"github.com/larderfs/larder/remote"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func openFolder(t *testing.T, dir string) remote.Store {
	t.Helper()
	store, err := remote.Open(dir, remote.Options{})
	must(t, err)
	return store
}

func TestFolderConforms(t *testing.T) {
	remotetest.Conform(t, func(t *testing.T) remote.Store { return openFolder(t, filepath.Join(t.TempDir(), "new", "remote")) })
}

func TestFolderWithLinksConforms(t *testing.T) {
	remotetest.Conform(t, func(t *testing.T) remote.Store { return remote.OpenFolderWithLinks(t.TempDir()) })
}

func TestUnmountedDriveIsNeitherEmptyNorWritten(t *testing.T) {
	ctx, mountPoint := t.Context(), t.TempDir()
	for _, dir := range []string{mountPoint, filepath.Join(mountPoint, "missing")} {
		store := openFolder(t, dir)
		_, getErr := store.Get(ctx, "packs/a")
		_, readErr := store.ReadAt(ctx, "packs/a", make([]byte, 1), 0)
		_, listErr := store.List(ctx, "commits", "")
		for i, err := range []error{getErr, readErr, listErr, store.Put(ctx, "packs/a", nil), store.Create(ctx, "commits/1", nil), store.Delete(ctx, "packs/a")} {
			if !errors.Is(err, remote.ErrNoPlace) || errors.Is(err, remote.ErrNotFound) {
				t.Errorf("call %d on %s: %v; want ErrNoPlace", i, dir, err)
			}
		}
		if top, err := store.List(ctx, "", ""); len(top) != 0 || err != nil {
			t.Errorf("the top of %s: %v, %v; want nothing", dir, top, err)
		}
	}
	if err := openFolder(t, filepath.Join(mountPoint, "missing")).Create(ctx, remote.Marker, nil); !errors.Is(err, remote.ErrNoPlace) {
		t.Errorf("a marker in a missing folder: %v; want ErrNoPlace", err)
	}
	if left, err := os.ReadDir(mountPoint); len(left) != 0 || err != nil {
		t.Errorf("the mount point holds %v, %v", left, err)
	}
}

func TestFileIsNoPlace(t *testing.T) {
	file := filepath.Join(t.TempDir(), "file")
	must(t, os.WriteFile(file, nil, 0o600))
	if _, err := openFolder(t, file).List(t.Context(), "", ""); !errors.Is(err, remote.ErrNoPlace) {
		t.Errorf("List: %v; want ErrNoPlace", err)
	}
}

func TestFolderIsPrivateAndKeepsNoTemporaryFiles(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "remote")
	must(t, remote.OpenFolderWithLinks(dir).Create(t.Context(), "keys/1", nil))
	for name, want := range map[string]fs.FileMode{".": 0o700, "keys": 0o700, "keys/1": 0o600} {
		info, err := os.Stat(filepath.Join(dir, name))
		must(t, err)
		if info.Mode().Perm() != want {
			t.Errorf("%s has mode %v, want %v", name, info.Mode(), want)
		}
	}
	if left, err := os.ReadDir(filepath.Join(dir, "keys")); len(left) != 1 {
		t.Errorf("keys holds %v, %v; want one file", left, err)
	}
}

func TestListingHidesAndSweepsTemporaryFiles(t *testing.T) {
	dir := t.TempDir()
	fresh, stale, foreign := filepath.Join(dir, ".larder_tmp_A"), filepath.Join(dir, ".larder_tmp_B"), filepath.Join(dir, "My Notes")
	for _, file := range []string{fresh, stale, foreign} {
		must(t, os.WriteFile(file, nil, 0o600))
	}
	old := time.Now().Add(-25 * time.Hour)
	must(t, errors.Join(os.Chtimes(stale, old, old), os.Chtimes(foreign, old, old), os.Mkdir(filepath.Join(dir, "lost+found"), 0o700)))

	if got, err := openFolder(t, dir).List(t.Context(), "", ""); len(got) != 1 || got[0].Name != "My Notes" {
		t.Errorf("List = %v, %v; want only the foreign file", got, err)
	}
	for file, want := range map[string]bool{fresh: true, stale: false, foreign: true} {
		if _, err := os.Stat(file); (err == nil) != want {
			t.Errorf("%s: %v; want it kept: %v", file, err, want)
		}
	}
}

func TestGetRefusesHugeObject(t *testing.T) {
	dir := t.TempDir()
	store := openFolder(t, dir)
	must(t, store.Put(t.Context(), remote.Marker, nil))
	must(t, os.Truncate(filepath.Join(dir, remote.Marker), 64<<20+1))
	if data, err := store.Get(t.Context(), remote.Marker); err == nil {
		t.Errorf("Get gave %d bytes", len(data))
	}
}
