// Package fusermount unmounts, and holds what mounting must agree on with that.
package fusermount

import (
	"errors"
	"os/exec"
)

// Subtype makes the mount's type "fuse.larder".
const Subtype = "larder"

// Find returns the program through which an ordinary user mounts and unmounts on Linux.
func Find() (string, error) {
	for _, name := range []string{"fusermount3", "/bin/fusermount3", "fusermount", "/bin/fusermount"} {
		if path, err := exec.LookPath(name); err == nil {
			return path, nil
		}
	}
	return "", errors.New("fusermount3 is missing, and this user cannot mount without it; install the package fuse3")
}

// ErrBusy means that a process still uses the mount.
var ErrBusy = errors.New("it is in use")
