package daemon

import (
	"errors"
	"fmt"
	"net"
	"os"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/larderfs/larder/cmd/larder/internal/control"
)

const (
	managerVariable = "NOTIFY_SOCKET"
	// How much longer a stop may take after each sign that sending goes on.
	stopExtension = 90 * time.Second
)

// manager is the socket on which systemd awaits a service's news, as in sd_notify(3), or empty.
type manager string

// findManager gives none to a detached daemon: that socket is meant for whatever started it.
func findManager(foreground bool) manager {
	socket := os.Getenv(managerVariable)
	_ = os.Unsetenv(managerVariable) // so that no child speaks for us; it cannot fail
	if !foreground {
		return ""
	}
	return manager(socket)
}

func (m manager) tell(news ...string) error {
	if m == "" {
		return nil
	}
	conn, err := net.Dial("unixgram", string(m))
	if err != nil {
		return err
	}
	if err = conn.SetWriteDeadline(time.Now().Add(5 * time.Second)); err == nil {
		_, err = conn.Write([]byte(strings.Join(news, "\n") + "\n"))
	}
	return errors.Join(err, conn.Close())
}

// newStopSender returns the sender for a stop by signal. Under a service manager
// it is as patient as "larder unmount", and asks for more time while data moves.
func (d *daemon) newStopSender() *sender {
	if d.manager == "" {
		return d.newSender(0, nil)
	}
	// News that gets lost only leaves the manager's own time limit in force.
	_ = d.manager.tell("STOPPING=1")
	done := int64(-1)
	return d.newSender(unmountPatience, func(p control.Progress) {
		if p.Done != done {
			done = p.Done
			_ = d.manager.tell("STATUS=Sending the last "+humanize.IBytes(uint64(p.Total-p.Done)),
				fmt.Sprint("EXTEND_TIMEOUT_USEC=", stopExtension.Microseconds()))
		}
	})
}
