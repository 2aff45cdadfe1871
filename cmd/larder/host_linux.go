package main

import (
	"os"

	"golang.org/x/sys/unix"
)

const errNoAttribute = unix.ENODATA

func syncFilesystem(root *os.File) error { return unix.Syncfs(int(root.Fd())) }
