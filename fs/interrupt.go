package fs

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// whenKilled returns a channel that closes if a request's caller is being
// killed, and a function that ends the watch. An interrupt alone does not
// count: Go programs send them all the time, and few callers retry on EINTR.
func whenKilled(interrupted <-chan struct{}, thread uint32) (killed <-chan struct{}, stop func()) {
	dying, done := make(chan struct{}), make(chan struct{})
	go func() {
		select {
		case <-done:
			return
		case <-interrupted:
		}
		ticker := time.NewTicker(100 * time.Millisecond)
		defer ticker.Stop()
		for !isToldToEnd(thread) {
			select {
			case <-done:
				return
			case <-ticker.C:
			}
		}
		close(dying)
	}()
	return dying, func() { close(done) }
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
