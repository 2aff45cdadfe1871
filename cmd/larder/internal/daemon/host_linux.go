package daemon

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"regexp"

	"golang.org/x/sys/unix"

	"github.com/larderfs/larder/internal/fusermount"
)

var allowsOther = regexp.MustCompile(`(?m)^\s*user_allow_other\s*(#.*)?$`)

func checkFUSE(job Job) error {
	if err := unix.Access("/dev/fuse", unix.R_OK|unix.W_OK); errors.Is(err, fs.ErrNotExist) {
		return errors.New("/dev/fuse is missing; run \"modprobe fuse\" as root, or start the container with --device /dev/fuse")
	} else if err != nil {
		return fmt.Errorf("cannot open /dev/fuse: %w; its usual mode is set, as root, by: chmod 666 /dev/fuse", err)
	}
	if os.Geteuid() == 0 {
		return nil
	}
	if _, err := fusermount.Find(); err != nil {
		return err
	}
	if conf, err := os.ReadFile("/etc/fuse.conf"); job.Settings.AllowOther && !errors.Is(err, fs.ErrPermission) && !allowsOther.Match(conf) {
		return errors.New("only root may use --allow-other, unless /etc/fuse.conf has the line user_allow_other")
	}
	return nil
}

func keepDescriptorsFromChildren() {
	_ = unix.CloseRange(3, math.MaxUint32, unix.CLOSE_RANGE_CLOEXEC) // old kernels lack it
}
