package test

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	h "github.com/larderfs/larder/test/internal/harness"
)

// A load takes numbered steps in a folder of its own.
type load struct {
	step func(dir string, n int) error
	// check is told that all steps before done returned, and that one may have begun.
	check func(t *testing.T, dir string, done int)
}

func version(n int) []byte { return h.Random(fmt.Sprint("version", n), 1+n*7919*31%(1200*h.KiB)) }
func record(n int) []byte  { return h.Random(fmt.Sprint("record", n), 1000) }

func readIfThere(t *testing.T, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	if !errors.Is(err, fs.ErrNotExist) {
		h.Check(t, err)
	}
	return data
}

func writeInPlace(path string, data []byte, offset int) error {
	file, err := os.OpenFile(path, os.O_CREATE|os.O_WRONLY, 0o644)
	if err != nil {
		return err
	}
	_, err = file.WriteAt(data, int64(offset))
	return errors.Join(err, file.Close())
}

var loads = map[string]load{
	"replace": {
		step: func(dir string, n int) error {
			if err := os.WriteFile(dir+"/new", version(n), 0o644); err != nil {
				return err
			}
			return os.Rename(dir+"/new", dir+"/f")
		},
		check: func(t *testing.T, dir string, done int) {
			got := readIfThere(t, dir+"/f")
			h.Equal(t, "a replaced file is one whole version", bytes.Equal(got, version(done-1)) || bytes.Equal(got, version(done)), true)
			h.Equal(t, "an unfinished file is a prefix", bytes.HasPrefix(version(done), readIfThere(t, dir+"/new")), true)
		},
	},
	"append": {
		step: func(dir string, n int) error { return writeInPlace(dir+"/log", record(n), n*1000) },
		check: func(t *testing.T, dir string, done int) {
			var want []byte
			for n := range done + 1 {
				want = append(want, record(n)...)
			}
			got := readIfThere(t, dir+"/log")
			h.Equal(t, "a log has all closed records, and no wrong byte", len(got) >= done*1000 && bytes.HasPrefix(want, got), true)
		},
	},
	"create and delete": {
		step: func(dir string, n int) error {
			if err := os.WriteFile(fmt.Sprint(dir, "/", n), h.Random(fmt.Sprint(n), 50*h.KiB), 0o644); err != nil {
				return err
			}
			return os.RemoveAll(fmt.Sprint(dir, "/", n-20))
		},
		check: func(t *testing.T, dir string, done int) {
			for n := max(done-19, 0); n < done; n++ {
				h.WantContent(t, fmt.Sprint(dir, "/", n), h.Random(fmt.Sprint(n), 50*h.KiB))
			}
			for n := range done - 20 {
				h.WantError(t, "a deleted file", unix.Access(fmt.Sprint(dir, "/", n), unix.F_OK), unix.ENOENT)
			}
		},
	},
}

// The limit is small, so that kills also meet compaction.
func TestKillUnderLoad(t *testing.T) {
	m := h.Start(t, "--max-size", "16MiB")
	m.WatchLimit(16 * h.MiB)
	done := map[string]*atomic.Int64{}
	for name := range loads {
		h.Check(t, os.Mkdir(m.Path(name), 0o755))
		done[name] = new(atomic.Int64)
	}
	random := rand.New(rand.NewPCG(*seed, 0))
	for range 6 {
		var killing atomic.Bool
		var group sync.WaitGroup
		for name, l := range loads {
			group.Go(func() {
				for ; ; done[name].Add(1) {
					if err := l.step(m.Path(name), int(done[name].Load())); err != nil {
						h.Equal(t, fmt.Sprintf("%v came from the kill", err), killing.Load(), true)
						return
					}
				}
			})
		}
		goal := done["replace"].Load() + 1 + random.Int64N(20)
		h.Eventually(t, func() error {
			if done["replace"].Load() < goal && !t.Failed() {
				return errors.New("the load makes no progress")
			}
			return nil
		})
		killing.Store(true)
		m.Kill()
		group.Wait()
		m.Start()
		for name, l := range loads {
			l.check(t, m.Path(name), int(done[name].Load()))
		}
		if t.Failed() {
			return
		}
	}
}
