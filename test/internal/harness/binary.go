// Package harness runs the real larder binary on real mounts, for tests.
//
// [New] gives a test private folders and a mount to start, kill and start
// again. Whatever the test checks, it also fails on a race report, on a warning
// in the log that it did not expect, and on a leaked descriptor.
//
// Tests that mount do not call t.Parallel: a process that one of them forks
// briefly shares the others' open files, and with them their locks. One that
// mostly waits can run beside the rest through [HandOff].
package harness

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"sync"
	"testing"
)

var binDir string

// Main is the TestMain of a package that uses the harness.
func Main(m *testing.M) {
	if binDir = os.Getenv(handOffVariable); binDir != "" {
		m.Run()
		return
	}
	var err error
	if binDir, err = sharedTempDir(); err != nil {
		panic(err)
	}
	defer func() { _ = os.RemoveAll(binDir) }() // only litter is at stake
	m.Run()
}

// sharedTempDir is one that other users may enter, so that modes below it decide.
func sharedTempDir() (string, error) {
	dir, err := os.MkdirTemp("", "larder-test-")
	if err != nil {
		return "", err
	}
	if err := os.Chmod(dir, 0o755); err != nil {
		return "", err
	}
	return filepath.EvalSymlinks(dir)
}

var (
	releaseBuild = sync.OnceValues(func() (string, error) { return build("release", "CGO_ENABLED=0", "-trimpath") })
	raceBuild    = sync.OnceValues(func() (string, error) { return build("race", "CGO_ENABLED=1", "-race") })
)

func build(name, cgo, flag string) (string, error) {
	binary := filepath.Join(binDir, name, "larder")
	if _, err := os.Stat(binary); err == nil { // by the process that handed this test off
		return binary, nil
	}
	module, err := exec.Command("go", "list", "-m", "-f", "{{.Dir}}", "github.com/larderfs/larder").Output()
	if err != nil {
		return "", fmt.Errorf("finding the main module: %w", err)
	}
	command := exec.Command("go", "build", "-buildvcs=false", flag, "-o", binary, "./cmd/larder")
	command.Dir, command.Env = string(module[:len(module)-1]), append(os.Environ(), cgo)
	if output, err := command.CombinedOutput(); err != nil {
		return "", fmt.Errorf("building larder: %w\n%s", err, output)
	}
	return binary, nil
}

// Binary returns larder, with the race detector if the test has it.
func Binary(t testing.TB) string {
	t.Helper()
	info, ok := debug.ReadBuildInfo()
	if !ok || !slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		return ReleaseBinary(t)
	}
	binary, err := raceBuild()
	Check(t, err)
	return binary
}

// ReleaseBinary returns larder as users get it, for tests of bulk or of memory.
func ReleaseBinary(t testing.TB) string {
	t.Helper()
	binary, err := releaseBuild()
	Check(t, err)
	return binary
}
