package harness

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"
)

// Nobody is the ID of the ordinary user, and of that user's group.
const Nobody = 65534

// Sandbox is a private home folder, and the environment that keeps programs in it.
type Sandbox struct {
	T    testing.TB
	Home string
	// Binary is the larder to run.
	Binary string
	// Env is added to the environment of each program.
	Env []string

	expected []string
}

// NewSandbox makes a sandbox that is checked, unmounted and removed when the test ends.
func NewSandbox(t testing.TB) *Sandbox {
	t.Helper()
	NeedFUSE(t)
	binary := Binary(t)
	home, err := sharedTempDir()
	Check(t, err)
	s := &Sandbox{T: t, Home: home, Binary: binary}
	t.Cleanup(s.close)
	return s
}

// Environ is the whole environment. Nothing of the user's but PATH gets in.
func (s *Sandbox) Environ() []string {
	return append([]string{
		"PATH=" + filepath.Dir(s.Binary) + ":" + os.Getenv("PATH"), "LC_ALL=C", "HOME=" + s.Home,
		"XDG_DATA_HOME=" + s.Home + "/data", "XDG_CONFIG_HOME=" + s.Home + "/config",
		"GORACE=atexit_sleep_ms=0 log_path=" + s.Home + "/race", // a detached daemon has no standard error
	}, s.Env...)
}

// Command prepares a program that runs in the sandbox, for a limited time.
func (s *Sandbox) Command(program string, args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(context.Background(), 2*Patience)
	s.T.Cleanup(cancel)
	command := exec.CommandContext(ctx, program, args...)
	command.Dir, command.Env, command.WaitDelay = s.Home, s.Environ(), 5*time.Second
	return command
}

// Result is what a program printed, on both outputs, and its exit code.
type Result struct {
	Output string
	Code   int
}

// Run waits for a program.
func (s *Sandbox) Run(command *exec.Cmd) Result {
	s.T.Helper()
	output, err := command.CombinedOutput()
	if _, exited := errors.AsType[*exec.ExitError](err); !exited {
		Check(s.T, err)
	}
	return Result{string(output), command.ProcessState.ExitCode()}
}

// Want ends the test unless the program exited with this code and printed all of these.
func (r Result) Want(t testing.TB, code int, texts ...string) Result {
	t.Helper()
	if r.Code != code || slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(r.Output, text) }) {
		t.Fatalf("got exit code %d, want %d with %q; the output:\n%s", r.Code, code, texts, r.Output)
	}
	return r
}

// Larder runs one of larder's commands.
func (s *Sandbox) Larder(args ...string) Result {
	s.T.Helper()
	return s.Run(s.Command(s.Binary, args...))
}

// Shell runs a script that must succeed, and returns its output.
func (s *Sandbox) Shell(script string) string {
	s.T.Helper()
	return s.Run(s.Command("sh", "-ec", script)).Want(s.T, 0).Output
}

// AsNobody runs a program as the ordinary user.
func (s *Sandbox) AsNobody(program string, args ...string) Result {
	s.T.Helper()
	NeedRoot(s.T)
	command := s.Command(program, args...)
	command.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: Nobody, Gid: Nobody}}
	return s.Run(command)
}

// Background starts a program. The returned function waits for it.
func (s *Sandbox) Background(command *exec.Cmd) (wait func() Result) {
	s.T.Helper()
	var output strings.Builder
	command.Stdout, command.Stderr = &output, &output
	Check(s.T, command.Start())
	return func() Result {
		_ = command.Wait() // the exit code tells
		return Result{output.String(), command.ProcessState.ExitCode()}
	}
}

// ExpectLog allows warnings and errors that hold this text.
func (s *Sandbox) ExpectLog(text string) { s.expected = append(s.expected, text) }

var loggedTrouble = regexp.MustCompile(`(?m)^.*level=(WARN|ERROR).*$`)

func (s *Sandbox) checkLog(path string) {
	s.T.Helper()
	text, err := os.ReadFile(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		s.T.Error(err)
	}
	for _, line := range loggedTrouble.FindAllString(string(text), -1) {
		if !slices.ContainsFunc(s.expected, func(text string) bool { return strings.Contains(line, text) }) {
			s.T.Errorf("unexpected in the log: %s", line)
		}
	}
}

func (s *Sandbox) close() {
	for _, d := range s.daemons() {
		s.T.Errorf("daemon %d was left running", d.pid)
		d.end()
	}
	for _, point := range slices.Backward(mountsUnder(s.T, s.Home)) {
		if err := detach(point); err != nil {
			s.T.Errorf("cannot unmount %s: %v", point, err)
			return
		}
	}
	err := filepath.WalkDir(s.Home, func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case strings.HasPrefix(entry.Name(), "larder.log"):
			s.checkLog(path)
		case strings.HasPrefix(path, s.Home+"/race."):
			s.T.Errorf("larder has a data race:\n%s", Read(s.T, path))
		}
		return nil
	})
	Check(s.T, errors.Join(err, os.RemoveAll(s.Home)))
}
