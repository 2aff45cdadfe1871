package posix

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	h "github.com/larderfs/larder/test/internal/harness"
)

func TestMain(m *testing.M) { h.Main(m) }

func newMount(t *testing.T, flags ...string) *h.Mount {
	t.Helper()
	m := h.New(t, flags...)
	m.Binary, m.Flags = h.ReleaseBinary(t), append(m.Flags, "--remote", m.Home+"/remote")
	return m
}

// "make posix" runs this.
func TestPjdfstest(t *testing.T) {
	suite := os.Getenv("LARDER_TEST_PJDFSTEST")
	if suite == "" {
		t.Skip("run: make posix PJDFSTEST=DIR")
	}
	if os.Geteuid() != 0 {
		t.Fatal("pjdfstest switches users, so run it as root")
	}
	if _, err := exec.LookPath(filepath.Join(suite, "pjdfstest")); err != nil {
		t.Fatalf("%v; build pjdfstest in that folder first, as its README says", err)
	}
	m := newMount(t, "--allow-other")
	m.Lifetime = time.Hour
	m.Start()
	h.Check(t, os.Mkdir(m.Path("work"), 0o755))
	h.Check(t, os.Chmod(m.Dir, 0o755))
	prove := exec.Command("prove", "--recurse", filepath.Join(suite, "tests"))
	prove.Dir, prove.Env, prove.Stdout, prove.Stderr = m.Path("work"), m.Environ(), os.Stdout, os.Stderr
	h.Check(t, prove.Run())
	m.Sync()
	m.Larder("fsck", m.Dir).Want(t, 0)
}

// Each job writes more than the cache holds. All is verified at once, and again from the remote alone.
func TestFioVerifiesMoreThanTheCacheHolds(t *testing.T) {
	h.NeedTools(t, "fio")
	const limit, jobs = 16 * h.MiB, `
		[global]
		size=24m
		verify=crc32c
		verify_fatal=1
		verify_state_save=0
		randseed=1
		fallocate=none
		[sequential]
		rw=write
		bs=1m
		[random]
		rw=randwrite
		bsrange=4k-256k
		fsync=64
		[direct]
		rw=randwrite
		bs=48k
		direct=1
		[mapped]
		rw=randwrite
		bs=64k
		ioengine=mmap
	`
	m := newMount(t, "--max-size", fmt.Sprint(limit), "--memory", "16MiB")
	h.Write(t, m.Home+"/jobs.fio", []byte(jobs))
	m.Start()
	m.WatchLimit(limit)
	m.Run(m.Command("fio", "--directory", m.Dir, "jobs.fio")).Want(t, 0, "WRITE: bw=", "READ: bw=")
	m.Unmount()

	fresh := m.NewMount("fresh", m.Flags...)
	fresh.Start()
	fresh.WatchLimit(limit)
	m.Run(m.Command("fio", "--directory", fresh.Dir, "--verify_only", "jobs.fio")).Want(t, 0, "READ: bw=")
	h.Equal(t, "the remote was read", fresh.Status().Tiers.Remote.Hits > 0, true)

	// Or the passes above would prove nothing.
	file := h.Open(t, fresh.Path("random.0.0"), os.O_WRONLY)
	h.WriteAt(t, file, h.Random("damage", h.MiB), 10*h.MiB)
	h.Check(t, file.Close())
	m.Run(m.Command("fio", "--directory", fresh.Dir, "--verify_only", "--section=random", "jobs.fio")).Want(t, 1, "verify")
}
