package harness

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// daemon is a process that serves a mount. Its descriptor keeps a signal from reaching a later owner of the ID.
type daemon struct {
	pid, fd int
	point   string
}

// daemons finds those that serve a mount point inside the sandbox.
func (s *Sandbox) daemons() (found []*daemon) {
	processes, err := os.ReadDir("/proc")
	Check(s.T, err)
	for _, process := range processes {
		pid, err := strconv.Atoi(process.Name())
		if err != nil {
			continue
		}
		line, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", pid)) // it may have ended
		args := strings.Split(string(line), "\x00")
		if len(args) < 3 || !strings.HasPrefix(args[0], binDir+"/") || !strings.HasPrefix(args[2], s.Home+"/") {
			continue
		}
		if fd, err := unix.PidfdOpen(pid, 0); err == nil {
			found = append(found, &daemon{pid, fd, args[2]})
		}
	}
	return found
}

func (d *daemon) signal(signal unix.Signal) error { return unix.PidfdSendSignal(d.fd, signal, nil, 0) }

var errRunning = errors.New("the daemon is still running")

func (d *daemon) exited() error {
	if n, err := unix.Poll([]unix.PollFd{{Fd: int32(d.fd), Events: unix.POLLIN}}, 0); n < 1 {
		return errors.Join(errRunning, err)
	}
	return nil
}

// end kills the process if need be, and lets go of it.
func (d *daemon) end() {
	_ = d.signal(unix.SIGKILL) // it may have exited
	_ = poll(Patience, d.exited)
	d.release()
}

func (d *daemon) release() { _ = unix.Close(d.fd) }

// descriptors counts how often each thing is open. It leaves out standard
// output, which a daemon redirects only after it has reported the mount.
func (d *daemon) descriptors() map[string]int {
	open := map[string]int{}
	links, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", d.pid)) // the pattern is valid
	for _, link := range links {
		if target, err := os.Readlink(link); err == nil && filepath.Base(link) != "1" {
			open[target]++
		}
	}
	return open
}

// leaks compares an idle daemon's descriptors with those that it started with.
// It may also keep some of the cache's files open, each once, and some connections to the remote.
func (d *daemon) leaks(atStart map[string]int, cacheDir string) (err error) {
	const maxCacheFiles, maxConnections = 300, 64
	cacheFiles, connections, established := 0, 0, d.connections()
	for target, count := range d.descriptors() {
		allowed := atStart[target]
		if strings.HasPrefix(target, cacheDir+"/") && !strings.HasSuffix(target, " (deleted)") {
			allowed = max(allowed, 1)
			cacheFiles++
		}
		if established[target] {
			allowed = 1
			connections++
		}
		if count > allowed {
			err = errors.Join(err, fmt.Errorf("leaked descriptor: %s is open %d times", target, count))
		}
	}
	if cacheFiles > maxCacheFiles {
		err = errors.Join(err, fmt.Errorf("leaked descriptors: %d of the cache's files are open", cacheFiles))
	}
	if connections > maxConnections {
		err = errors.Join(err, fmt.Errorf("leaked descriptors: %d connections are open", connections))
	}
	return err
}

// connections names the established TCP sockets as descriptors do.
func (d *daemon) connections() map[string]bool {
	const state, inode, established = 3, 9, "01"
	found := map[string]bool{}
	table, _ := os.ReadFile(fmt.Sprintf("/proc/%d/net/tcp", d.pid)) // it may have ended
	for line := range strings.Lines(string(table)) {
		if fields := strings.Fields(line); len(fields) > inode && fields[state] == established {
			found["socket:["+fields[inode]+"]"] = true
		}
	}
	return found
}

var rssAnon = regexp.MustCompile(`RssAnon:\s*(\d+) kB`)

// memory is 0 once the process has ended.
func (d *daemon) memory() int64 {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", d.pid))
	if match := rssAnon.FindSubmatch(status); match != nil {
		kib, _ := strconv.ParseInt(string(match[1]), 10, 64) // it matched digits
		return kib << 10
	}
	return 0
}
