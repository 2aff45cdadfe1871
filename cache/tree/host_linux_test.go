package tree

import (
	"errors"
	"os"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

func hostPunch(f *os.File, offset, length int64) error {
	return unix.Fallocate(int(f.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, offset, length)
}

func hostAllocate(f *os.File, offset, length int64) error {
	return unix.Fallocate(int(f.Fd()), 0, offset, length)
}

func hostRename(from, to string, mode RenameMode) error {
	return unix.Renameat2(unix.AT_FDCWD, from, unix.AT_FDCWD, to, []uint{0, unix.RENAME_NOREPLACE, unix.RENAME_EXCHANGE}[mode])
}

// The simulated disk cannot fill under bbolt, so this takes a real one.
func TestManySmallFilesCanGoFromAFullDisk(t *testing.T) {
	sweep(t)
	t.Parallel()
	small := t.TempDir()
	if err := syscall.Mount("tmpfs", small, "tmpfs", 0, "size=16m"); err != nil {
		if os.Getenv("CI") == "true" {
			t.Fatal(err)
		}
		t.Skip("only root can mount a small disk")
	}
	defer func() { must(t, syscall.Unmount(small, syscall.MNT_DETACH)) }()
	s := &store{t: t}
	open := func() {
		var err error
		s.Tree, err = openDir(small, Options{MaxSize: 1 << 30})
		must(t, err)
	}
	open()
	if count := s.fill("a", 1000); count < 3000 {
		t.Fatalf("only %d files fit", count)
	}
	must(t, errors.Join(s.index.Abandon(), s.unlock()))
	s.packs.Close()
	open()
	must(t, errors.Join(s.removeAll(Root), s.put("large", noise(1, 6*mib)), s.Close()))
}
