package main

import (
	"os"

	"golang.org/x/sys/unix"
)

const errNoAttribute = unix.ENOATTR

// syncFilesystem syncs them all: macOS has no system call for one.
func syncFilesystem(*os.File) error { return unix.Sync() }
