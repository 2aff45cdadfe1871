// Package disktest is a cache folder that can lose power, fill up, or fail at any step.
package disktest

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"testing"

	"github.com/larderfs/larder/cache/internal/disk"
)

// Sim is a real folder with a record of what would survive a power cut.
type Sim struct {
	disk.Folder
	Root string

	mu       sync.Mutex
	before   func(step string) error
	capacity int64
	names    map[string]*history // as the process sees them
	durable  map[string]*history
	renames  []rename // not synced yet
}

// TempDir is t.TempDir, in memory where it can be: bbolt's syncs are real.
func TempDir(t testing.TB) string {
	t.Helper()
	dir, err := os.MkdirTemp("/dev/shm", "larder-test-")
	if err != nil {
		return t.TempDir()
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

// New takes over a folder, all of which counts as durable.
func New(t testing.TB, root string) *Sim {
	t.Helper()
	host, err := disk.OpenHost(root, false)
	if err != nil {
		t.Fatal(err)
	}
	s := &Sim{Folder: host, Root: root, names: map[string]*history{}, durable: map[string]*history{}}
	err = fs.WalkDir(os.DirFS(root), ".", func(name string, e fs.DirEntry, err error) error {
		if err != nil || e.IsDir() {
			return err
		}
		content, err := os.ReadFile(filepath.Join(root, name))
		s.names[name] = &history{synced: content}
		s.durable[name] = s.names[name]
		return err
	})
	if err = errors.Join(err, host.Close()); err != nil {
		t.Fatal(err)
	}
	return s
}

// Before sets what runs before each step that changes the folder, while no
// other step can. An error from it fails the step. It may call Cut and Usage.
func (s *Sim) Before(hook func(step string) error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.before = hook
}

// SetCapacity makes writes that would pass this usage end short with ENOSPC. 0 lifts the bound.
func (s *Sim) SetCapacity(bytes int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.capacity = bytes
}

// Usage is what du counts.
func (s *Sim) Usage() (total int64) {
	_ = filepath.WalkDir(s.Root, func(_ string, e fs.DirEntry, _ error) error {
		if info, err := e.Info(); err == nil {
			total += max(info.Sys().(*syscall.Stat_t).Blocks*512, sector)
		}
		return nil
	})
	return total
}

func (s *Sim) step(name string, do func() error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.before != nil {
		if err := s.before(name); err != nil {
			return &disk.Error{Cause: err}
		}
	}
	return do()
}

func (s *Sim) rename(from, to string) {
	h := s.names[from]
	if from == "" {
		h = &history{}
	}
	delete(s.names, from)
	if to != "" {
		s.names[to] = h
	}
	s.renames = append(s.renames, rename{from, to, h})
}

// Create implements [disk.Folder].
func (s *Sim) Create(name string) (created disk.File, err error) {
	err = s.step("create "+name, func() error {
		onHost, err := s.Folder.Create(name)
		if err == nil {
			s.rename("", name)
			created = &file{onHost, s, name, s.names[name]}
		}
		return err
	})
	return created, err
}

// Open implements [disk.Folder].
func (s *Sim) Open(name string) (disk.File, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	onHost, err := s.Folder.Open(name)
	if err != nil {
		return nil, err
	}
	return &file{onHost, s, name, s.names[name]}, nil
}

// Remove implements [disk.Folder].
func (s *Sim) Remove(name string) error {
	return s.step("remove "+name, func() error {
		err := s.Folder.Remove(name)
		if err == nil {
			s.rename(name, "")
		}
		return err
	})
}

// Rename implements [disk.Folder].
func (s *Sim) Rename(from, to string) error {
	return s.step("rename "+from, func() error {
		err := s.Folder.Rename(from, to)
		if err == nil {
			s.rename(from, to)
		}
		return err
	})
}

// SyncDir implements [disk.Folder].
func (s *Sim) SyncDir(dir string) error {
	return s.step("sync "+dir, func() error {
		var others []rename
		for _, r := range s.renames {
			if r.dir() == dir {
				r.applyTo(s.durable)
			} else {
				others = append(others, r)
			}
		}
		s.renames = others
		return nil
	})
}

// Direct implements [disk.Folder].
func (s *Sim) Direct(name string, do func(string) error) error {
	return s.step("transact "+name, func() error {
		err := s.Folder.Direct(name, do)
		content, readErr := os.ReadFile(filepath.Join(s.Root, name))
		if readErr == nil {
			if s.names[name] == nil {
				s.rename("", name)
			}
			*s.names[name] = history{synced: content}
		}
		return err
	})
}

type file struct {
	disk.File
	sim     *Sim
	name    string
	history *history
}

func (f *file) WriteAt(data []byte, offset int64) (n int, err error) {
	err = f.sim.step("write "+f.name, func() error {
		fits := data
		if f.sim.capacity > 0 {
			size, err := f.Size()
			if err != nil {
				return err
			}
			end := (max(size, 1)+sector-1)/sector*sector + max(f.sim.capacity-f.sim.Usage(), 0)
			fits = data[:max(0, min(int64(len(data)), end-offset))]
		}
		if n, err = f.File.WriteAt(fits, offset); err == nil && n < len(data) {
			err = &disk.Error{Cause: syscall.ENOSPC}
		}
		f.history.write(data[:n], offset)
		return err
	})
	return n, err
}

func (f *file) Truncate(size int64) error {
	return f.sim.step("truncate "+f.name, func() error {
		f.history.edits = append(f.history.edits, edit{offset: size})
		return f.File.Truncate(size)
	})
}

func (f *file) Punch(offset, length int64) error {
	return f.sim.step("punch "+f.name, func() error {
		size, err := f.Size()
		f.history.write(make([]byte, max(0, min(length, size-offset))), offset)
		return errors.Join(err, f.File.Punch(offset, length))
	})
}

func (f *file) Sync() error {
	return f.sim.step("sync "+f.name, func() error {
		f.history.synced, f.history.edits = f.history.after(func() bool { return true }), nil
		return nil
	})
}
