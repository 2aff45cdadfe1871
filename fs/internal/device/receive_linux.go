package device

import (
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// How long the reader looks for a caller's next request before it sleeps.
	spinFor = 150 * time.Microsecond
	// A look that took this long met other work on its core, and ends all looking for a while.
	crowded = time.Millisecond
	calmFor = 50 * time.Millisecond
)

var epoch = time.Now()

// receive returns the length of the next request, or 0 once the mount has ended.
func (w *worker) receive() int {
	start := time.Since(epoch)
	spins := w.maySpin && w.expectsMore && int64(start) > w.calmUntil.Load()
	for last := start; ; {
		// This never waits, so the scheduler need not know.
		length, _, errno := unix.RawSyscall(unix.SYS_READ, uintptr(w.fd), uintptr(unsafe.Pointer(&w.in[0])), uintptr(len(w.in)))
		switch errno {
		case 0:
			return int(length)
		case unix.EAGAIN:
		case unix.EINTR, unix.ENOENT:
			continue
		default:
			return 0
		}
		if !spins {
			w.sleep()
			continue
		}
		_, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0) // the caller may be waiting for this very core
		now := time.Since(epoch)
		if now-last > crowded {
			w.calmUntil.Store(int64(now + calmFor))
		}
		spins, last = now-start < spinFor, now
	}
}

// sleep waits until there may be a request. Only after a long wait does it let the watch rest too.
func (w *worker) sleep() {
	const quietMilliseconds = 20
	device := []unix.PollFd{{Fd: int32(w.fd), Events: unix.POLLIN}}
	if ready, _ := unix.Poll(device, quietMilliseconds); ready != 0 { // the next read meets any error
		return
	}
	w.asleep.Store(true)
	_, _ = unix.Poll(device, -1)
	w.asleep.Store(false)
	select {
	case w.woken <- struct{}{}:
	default:
	}
}
