package fs

import (
	"context"
	"fmt"
	"os"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// caller is a context that ends if a request's caller is being killed. An interrupt
// alone does not count: Go programs send them all the time, and few callers retry on EINTR.
// The watch starts at the first Done, so a request that never waits starts no goroutine.
type caller struct {
	interrupted <-chan struct{}
	thread      uint32

	mu               sync.Mutex
	killed, answered chan struct{}
	released         bool
}

// callerOf returns a context that must be released before the request is answered.
func callerOf(in *fuse.InHeader, interrupted <-chan struct{}) *caller {
	return &caller{interrupted: interrupted, thread: in.Pid}
}

func (*caller) Deadline() (time.Time, bool) { return time.Time{}, false }
func (*caller) Value(any) any               { return nil }

func (c *caller) Done() <-chan struct{} {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.killed == nil && !c.released {
		c.killed, c.answered = make(chan struct{}), make(chan struct{})
		go c.watch()
	}
	return c.killed
}

func (c *caller) Err() error {
	select {
	case <-c.interrupted: // for work that polls, and never calls Done
		c.Done()
	default:
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	select {
	case <-c.killed:
		return context.Canceled
	default:
		return nil
	}
}

func (c *caller) watch() {
	select {
	case <-c.answered:
		return
	case <-c.interrupted:
	}
	for !isToldToEnd(c.thread) {
		select {
		case <-c.answered:
			return
		case <-time.After(100 * time.Millisecond):
		}
	}
	close(c.killed)
}

// release ends the watch, and turns the failure of a killed caller's request into EINTR.
func (c *caller) release(err error) error {
	if err != nil && c.Err() != nil {
		err = syscall.EINTR
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.released = true; c.answered != nil {
		close(c.answered)
	}
	return err
}

// isToldToEnd looks for a pending signal that asks a process to end.
func isToldToEnd(thread uint32) bool {
	const ending = 1<<(syscall.SIGHUP-1) | 1<<(syscall.SIGINT-1) | 1<<(syscall.SIGQUIT-1) |
		1<<(syscall.SIGKILL-1) | 1<<(syscall.SIGTERM-1)
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", thread))
	if err != nil { // a caller that cannot be seen is taken at its word
		return true
	}
	for line := range strings.Lines(string(status)) {
		if field, value, _ := strings.Cut(line, ":"); field == "SigPnd" || field == "ShdPnd" {
			if pending, err := strconv.ParseUint(strings.TrimSpace(value), 16, 64); err == nil && pending&ending != 0 {
				return true
			}
		}
	}
	return false
}
