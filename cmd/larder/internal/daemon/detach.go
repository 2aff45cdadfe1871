package daemon

import (
	"encoding/gob"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/larderfs/larder/cmd/larder/internal/secret"
)

// ChildCommand is the hidden command under which the program runs detached.
const ChildCommand = "daemon"

// outcome is what the child tells its parent, once.
type outcome struct {
	Error   string
	Mounted Mounted
}

// Detach runs the job in a process of its own, and returns once the mount is
// usable. The job goes through a pipe, so the secret shows in no process list.
func Detach(job Job, ready Ready) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	keepDescriptorsFromChildren() // whoever waits for a pipe that we inherited must not wait for the daemon
	child := exec.Command(self, ChildCommand, job.Point)
	child.Env = slices.DeleteFunc(os.Environ(), func(v string) bool {
		return strings.HasPrefix(v, secret.Variable+"=") || strings.HasPrefix(v, secret.NewVariable+"=")
	})
	child.Stderr = os.Stderr
	input, inputErr := child.StdinPipe()
	output, outputErr := child.StdoutPipe()
	if err := errors.Join(inputErr, outputErr); err != nil {
		return err
	}
	if err := child.Start(); err != nil {
		return err
	}
	var result outcome
	if err := errors.Join(gob.NewEncoder(input).Encode(job), gob.NewDecoder(output).Decode(&result)); err != nil {
		return fmt.Errorf("the daemon ended while starting (%w); --foreground shows more", child.Wait())
	}
	if result.Error != "" {
		_ = child.Wait() // so that it has let go of the cache; its error is the one below
		return errors.New(result.Error)
	}
	ready(result.Mounted)
	return nil
}

// RunChild is the detached process.
func RunChild() error {
	var job Job
	if err := gob.NewDecoder(os.Stdin).Decode(&job); err != nil {
		return errors.New("this command is internal; use: larder mount DIR")
	}
	told := false
	tell := func(result outcome) {
		told = true
		// Only now: an automount point blocks all but its caller's process group until it is mounted.
		_, _ = unix.Setsid() // it fails only for a group's leader, which a child is not
		silence(unix.Stdin, unix.Stderr)
		_ = gob.NewEncoder(os.Stdout).Encode(result) // the parent may have been interrupted
		silence(unix.Stdout)
	}
	err := Run(job, func(m Mounted) { tell(outcome{Mounted: m}) })
	if err != nil && !told {
		tell(outcome{Error: err.Error()})
	}
	return err
}

func silence(descriptors ...int) {
	null, err := os.OpenFile(os.DevNull, os.O_RDWR, 0)
	if err != nil {
		return
	}
	defer null.Close()
	for _, fd := range descriptors {
		_ = unix.Dup2(int(null.Fd()), fd) // at worst it stays as it is
	}
}
