package config

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"os/user"
	"path/filepath"
	"strings"
)

// Home is the user's home folder, also under a service manager that sets no HOME.
func Home() (string, error) {
	if home := os.Getenv("HOME"); filepath.IsAbs(home) {
		return home, nil
	}
	if me, err := user.Current(); err == nil && filepath.IsAbs(me.HomeDir) {
		return me.HomeDir, nil
	}
	return "", errors.New("this user has no home folder; set HOME, or give --cache-dir and --key-file in full")
}

func xdgFolder(variable, fallback string) (string, error) {
	if base := os.Getenv(variable); filepath.IsAbs(base) {
		return filepath.Join(base, "larder"), nil
	}
	home, err := Home()
	return filepath.Join(home, fallback, "larder"), err
}

// DefaultCacheDir is the cache folder of a mount point, given by its real path.
func DefaultCacheDir(mountPoint string) (string, error) {
	base, err := xdgFolder("XDG_DATA_HOME", ".local/share")
	label := strings.Map(func(r rune) rune {
		if r > ' ' && r < 0x7f && r != '/' && r != '.' {
			return r
		}
		return '_'
	}, filepath.Base(mountPoint))
	sum := sha256.Sum256([]byte(mountPoint))
	return filepath.Join(base, fmt.Sprintf("%.40s-%x", label, sum[:8])), err
}

// DefaultKeyFile is the key that all of a user's stores share unless told otherwise.
func DefaultKeyFile() (string, error) {
	base, err := xdgFolder("XDG_CONFIG_HOME", ".config")
	return filepath.Join(base, "key"), err
}
