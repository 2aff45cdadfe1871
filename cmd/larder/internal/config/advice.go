package config

import (
	"errors"
	"fmt"
	"io/fs"
	"syscall"
)

// AdviseOnPath adds the next step to a failure to use a path that the user named.
func AdviseOnPath(err error) error {
	var next string
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ENOTDIR), errors.Is(err, syscall.ELOOP), errors.Is(err, syscall.ENAMETOOLONG):
		next = "check the path"
	case errors.Is(err, fs.ErrPermission):
		next = "check its owner and mode, and those of the folders above it"
	case errors.Is(err, syscall.EISDIR):
		next = "name a file"
	default:
		return err
	}
	return fmt.Errorf("%w; %s", err, next)
}
